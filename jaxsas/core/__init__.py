"""What all layers above share: populations, spaces, settings, random draws and checks."""
