"""The default algorithm, and the parts that only it uses."""
