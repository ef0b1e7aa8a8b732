"""The benchmark suites, with their reference fronts."""
