"""Each row's least key against all columns, exactly, at any size.

A GPU fuses the keys into their minimum and stores nothing. A large problem on a CPU first tries
a shortlist, and then compares with every column only the rows that its bound leaves in doubt.
Items lie along the last axis, and a column of infinities is absent.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas._kernels import loops, tiles
from jaxsas._kernels.ordering import (
    compact,
    count_true,
    first_minimum,
    indices,
    least_label,
    relaid,
    take,
)
from jaxsas._kernels.tiles import Bound, Shortlist, pick

T = TypeVar("T")
Keys = Callable[[Any, Any], Array]  # (rows, columns) -> [row, column]

CHUNK = 128  # columns that stay in the first cache while a block of rows passes over them
LEAST_BLOCK = 64


def least_keys(
    keys_of: Keys,
    rows: Any,
    columns: Any,
    wanted: Array,
    bound: Bound | None = None,
    settled: Callable[[Array, Any, Array], Array] = lambda least, row, outside: least <= outside,
) -> Array:
    """The minimum of each wanted row of `keys_of(rows, columns)`.

    `settled` says when the least of a shortlist will do, given the bound on all other columns.
    """

    def directly(rows: Any, columns: Any) -> Array:
        return lax.optimization_barrier(keys_of(rows, columns).min(axis=1))

    def listed(own: Any, others: Any, _: Array, outside: Array) -> tuple[Array, Array]:
        least = directly(own, others)
        return least, settled(least, own, outside)

    def in_chunks(own: Any, chunks: Any) -> Array:
        return chunk_minima(keys_of, own, chunks).min(axis=0)

    return _search(directly, listed, in_chunks, rows, columns, wanted, bound)


def least_columns(
    keys_of: Keys, rows: Any, columns: Any, wanted: Array, bound: Bound | None = None
) -> Array:
    """Where each wanted row of `keys_of(rows, columns)` is least, the lower index on ties."""

    def directly(rows: Any, columns: Any) -> Array:
        keys = keys_of(rows, columns)
        if keys.size > loops.BLOCK_ENTRIES:
            return first_minimum(keys)[1]
        again = keys_of(lax.optimization_barrier(rows), columns)
        return least_label(keys, indices(keys.shape[1])[None], keys.shape[1], again)[1]

    def listed(own: Any, others: Any, labels: Array, outside: Array) -> tuple[Array, Array]:
        least, label = least_label(keys_of(own, others), labels[None], _count(columns))
        return jnp.minimum(label, _count(columns) - 1), least < outside

    def in_chunks(own: Any, chunks: Any) -> Array:
        minima = relaid(chunk_minima(keys_of, own, chunks).T)
        best = first_minimum(minima)[1]
        one = jax.tree.map(lambda a: a[..., None], own)
        winners = lax.optimization_barrier(jax.tree.map(lambda a: a[..., best, :], chunks))
        place = first_minimum(jax.vmap(keys_of, -2)(one, winners)[:, 0])[1]
        return jnp.minimum(best * CHUNK + place, _count(columns) - 1)

    return _search(directly, listed, in_chunks, rows, columns, wanted, bound)


def chunked(columns: Any, size: int) -> Any:
    """[..., chunk, size]. Copies of the last column fill the last chunk."""

    def cut(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % size)]
        return relaid(jnp.pad(array, padding, mode="edge").reshape(*array.shape[:-1], -1, size))

    return jax.tree.map(cut, columns)


def chunk_minima(keys_of: Keys, rows: Any, chunks: Any) -> Array:
    """[chunk, row]"""
    return lax.optimization_barrier(jax.vmap(keys_of, (None, -2))(rows, chunks).min(axis=2))


def fold_blocks(visit: Callable[[T, Array], T], marked: Array, width: int, start: T) -> T:
    """`visit` the marked indices in blocks, each a sample of the whole. Some come twice."""
    size = min(len(marked), max(LEAST_BLOCK, loops.BLOCK_ENTRIES // width // 16 * 16))
    shuffle = np.random.default_rng(0).permutation(len(marked)).astype(np.int32)
    queue = take(jnp.asarray(shuffle), compact(take(marked, jnp.asarray(shuffle)), len(marked)))

    def step(block: Array, value: T) -> T:
        return visit(value, lax.dynamic_slice_in_dim(queue, block * size, size))

    return lax.fori_loop(jnp.int32(0), (count_true(marked) + size - 1) // size, step, start)


def _search(
    directly: Callable[..., Array],
    listed: Callable[..., tuple[Array, Array]],
    in_chunks: Callable[..., Array],
    rows: Any,
    columns: Any,
    wanted: Array,
    bound: Bound | None,
) -> Array:
    if len(wanted) * _count(columns) <= loops.BLOCK_ENTRIES:
        return directly(rows, columns)

    def on_cpu() -> Array:
        def try_tiles(carry: tuple[Array, Array], part: Shortlist) -> tuple[Array, Array]:
            found, sure = jax.vmap(listed)(part.rows, part.columns, part.column_index, part.outside)
            results, doubtful = (array.at[part.row_index] for array in carry)
            return results.set(found, mode="drop"), doubtful.set(~sure, mode="drop")

        def try_all(results: Array, block: Array) -> Array:
            return results.at[block].set(in_chunks(pick(rows, block), chunks))

        results = jnp.zeros(len(wanted), jax.eval_shape(directly, rows, columns).dtype)
        doubtful, chunks = wanted, chunked(columns, CHUNK)
        if bound is not None and tiles.pays(columns):
            start = (results, wanted)
            results, doubtful = tiles.fold(try_tiles, bound, rows, wanted, columns, start)
        return fold_blocks(try_all, wanted & doubtful, _count(columns), results)

    return lax.platform_dependent(cpu=on_cpu, default=lambda: directly(rows, columns))


def _count(items: Any) -> int:
    return jax.tree.leaves(items)[0].shape[-1]
