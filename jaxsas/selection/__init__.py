"""Choosing survivors: DBS and ABS, and the selections of the comparison algorithms."""
