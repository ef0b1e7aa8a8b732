"""The step as a pure function, and how it is traced, compiled and cached."""
