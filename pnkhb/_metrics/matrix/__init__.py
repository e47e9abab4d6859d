"""A dense or sparse matrix as a metric: reading it, and its Cholesky factors."""
