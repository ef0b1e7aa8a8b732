"""Everything that needs a GPU, ready to run in three short parts with no network."""
