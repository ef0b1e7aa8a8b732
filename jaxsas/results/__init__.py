"""Results in NumPy, with their files, plots and warnings."""
