"""Array-level building blocks for one run. All of them work under `jit` and `vmap`."""
