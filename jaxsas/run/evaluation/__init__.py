"""Evaluating on the host, so that no call is paid for twice or lost."""
