"""Runs that advance together: compiled with their problem, or stepped from the host."""
