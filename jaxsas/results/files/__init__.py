"""Writing files safely, and reading tables of numbers."""
