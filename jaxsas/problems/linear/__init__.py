"""Linear constraints before a run: reading or finding their rows, and preparing their region."""
