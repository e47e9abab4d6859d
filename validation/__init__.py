"""Problems, the paper's experiments, benchmarks, reports and lessons: `python -m validation`."""
