"""Studies: algorithms x problems x seeds, with statistics and tables."""
