"""Saving runs, and resuming them only if they belong to the call."""
