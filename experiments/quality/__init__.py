"""The quality of fronts, beside other libraries and published values."""
