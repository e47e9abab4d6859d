"""Work that is spread over MPI ranks or threads, and the sums that join it."""
