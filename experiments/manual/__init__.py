"""Writing the stored figures into the README and the manual."""
