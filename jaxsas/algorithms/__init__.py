"""One file per algorithm, each assembling shared parts for a single run."""
