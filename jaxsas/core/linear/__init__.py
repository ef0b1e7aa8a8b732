"""Linear constraints inside a run: their region, moving points into it, and sampling it."""
