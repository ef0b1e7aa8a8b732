"""A call's checked arguments, and the record of each run."""
