"""Running algorithms on problems. docs/architecture.md follows one call through this folder."""
