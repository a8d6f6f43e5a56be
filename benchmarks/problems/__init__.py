"""Problems from outside the five papers, for the benchmarks and the tests."""
