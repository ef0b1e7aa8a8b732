"""Named variables: their declarations, and the way between a user's dicts and rows of numbers."""
