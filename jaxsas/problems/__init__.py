"""Problems: the class that describes one, and the benchmark suites."""
