"""What a generation costs on a GPU: counted without one, and checked with one."""
