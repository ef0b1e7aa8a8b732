"""A reduction over all pairs of points. `nearest.search` is the primitive."""
