"""The L best columns of each row. `keys.least_k` is the plain form, and `sieve` the fast one."""
