"""Solving a positive definite system without LAPACK, whose calls no cache on disk can hold."""

import jax.numpy as jnp
from jax import Array, lax

BLOCK = 32  # rows eliminated together, so that most of the work is in matrix products


def product(A: Array, B: Array) -> Array:
    return jnp.matmul(A, B, precision="highest")


def solve_positive(A: Array, B: Array) -> Array:
    """X with A X = B, by Gauss-Jordan elimination. The size of A is a multiple of `BLOCK`."""
    size = len(A)

    def eliminate_block(number: Array, table: Array) -> Array:
        start = number * BLOCK

        def eliminate_row(at: Array, rows: Array) -> Array:
            column = lax.dynamic_slice_in_dim(rows, start + at, 1, axis=1)
            pivot = (rows[at] / column[at])[None]
            return jnp.where((jnp.arange(BLOCK) == at)[:, None], pivot, rows - column * pivot)

        rows = lax.fori_loop(0, BLOCK, eliminate_row, lax.dynamic_slice_in_dim(table, start, BLOCK))
        table -= product(lax.dynamic_slice_in_dim(table, start, BLOCK, axis=1), rows)
        return lax.dynamic_update_slice_in_dim(table, rows, start, axis=0)

    table = jnp.concatenate([A, B], axis=1)
    return lax.fori_loop(0, size // BLOCK, eliminate_block, table)[:, size:]
