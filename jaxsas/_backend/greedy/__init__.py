"""A greedy loop, one point at a time. `rounds` takes at once the steps that cannot interact."""
