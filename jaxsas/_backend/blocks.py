"""Pairwise work in blocks, so that memory grows with N and not with its square."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsas._backend import forms
from jaxsas._backend.arrays import (
    PyTree,
    compact,
    count_true,
    marked_first,
    relaid,
    take,
    take_columns,
    when,
    when_cheap,
)
from jaxsas._backend.forms import on_accelerator, worth_a_wait

T = TypeVar("T")
LEAST_BLOCK = 64
PARTS = 4  # more would skip more of the idle rows, but each costs launches and a wait


def split_blocks(items: PyTree, width: int, entries: int | None = None) -> PyTree:
    """Cut arrays [..., n] into [block, ..., size], where size x width fits in a block.

    The last item is repeated to fill the last block.
    """
    count = jax.tree.leaves(items)[0].shape[-1]
    blocks = -(-count // max(1, (entries or forms.BLOCK_ENTRIES) // width))
    size = -(-count // blocks)

    def split(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, blocks * size - count)]
        padded = jnp.pad(array, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, size), -2, 0)

    return jax.tree.map(split, items)


def map_blocks(
    function: Callable[[PyTree], T], items: PyTree, width: int, entries: int | None = None
) -> T:
    """`function(items)` for a function that compares each item with `width` others.

    Items lie along the last axis of every input and output.
    """
    count = jax.tree.leaves(items)[0].shape[-1]
    if count * width <= (entries or forms.BLOCK_ENTRIES):
        return function(items)

    def join(array: Array) -> Array:
        array = jnp.moveaxis(array, 0, -2)
        return array.reshape(*array.shape[:-2], -1)[..., :count]

    return jax.tree.map(join, lax.map(function, split_blocks(items, width, entries)))


def reduce_blocks(function: Callable[[PyTree], T], items: PyTree, width: int) -> T:
    """`map_blocks` for a function that reduces each item's comparisons at once.

    A GPU fuses that into one kernel which stores no matrix, so there it needs no blocks.
    """
    return function(items) if on_accelerator() else map_blocks(function, items, width)


def map_stored_blocks(function: Callable[[PyTree], T], items: PyTree, width: int) -> T:
    """`map_blocks` for a user's function, which may store its matrix even on a GPU.

    There the blocks are as large as memory allows, since each one costs launches.
    """
    entries = forms.ACCELERATOR_BLOCK_BYTES // 8 if on_accelerator() else None
    return map_blocks(function, items, width, entries)


def chunked(columns: PyTree, size: int) -> PyTree:
    """Cut arrays [..., column] into [..., chunk, size], padded with the last column."""

    def cut(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % size)]
        return relaid(jnp.pad(array, padding, mode="edge").reshape(*array.shape[:-1], -1, size))

    return jax.tree.map(cut, columns)


def when_comparing(pairs: int, needed: Array, update: Callable[[T], T], value: T) -> T:
    """A conditional update that compares so many pairs. An accelerator skips it if that pays."""
    return (when if worth_a_wait(pairs) else when_cheap)(needed, update, value)


def rows_at_once(count: int, width: int) -> int:
    """How many rows to compare with `width` columns at a time, if only some of them need it."""
    return -(-count // PARTS) if worth_a_wait(count * width) else count


def update_marked(
    update: Callable[..., T], marked: Array, width: int, values: T, *items: PyTree
) -> T:
    """`update(values, marked, *items)`, which compares each marked item with `width` others.

    Items lie along the last axis of every array. The update must leave the unmarked values as
    they are, and may be made twice. It is skipped for the parts in which nothing is marked.
    """
    size = rows_at_once(len(marked), width)
    if size == len(marked):
        return when(marked.any(), lambda values: update(values, marked, *items), values)
    queue = marked_first(marked)

    def step(part: Array, values: T) -> T:
        rows = lax.dynamic_slice_in_dim(queue, part * size, size)
        new = update(*take_columns((values, marked, *items), rows))
        return jax.tree.map(lambda a, b: a.at[..., rows].set(b, unique_indices=True), values, new)

    return lax.fori_loop(jnp.int32(0), (count_true(marked) + size - 1) // size, step, values)


def fold_blocks(visit: Callable[[T, Array], T], marked: Array, width: int, start: T) -> T:
    """Fold `visit(value, indices)` over blocks of the marked indices. Some are visited twice.

    The indices are shuffled, so that each block is a fair sample of the whole.
    """
    size = min(len(marked), max(LEAST_BLOCK, forms.BLOCK_ENTRIES // width // 16 * 16))
    shuffle = np.random.default_rng(0).permutation(len(marked)).astype(np.int32)
    queue = take(jnp.asarray(shuffle), compact(take(marked, jnp.asarray(shuffle)), len(marked)))

    def step(block: Array, value: T) -> T:
        return visit(value, lax.dynamic_slice_in_dim(queue, block * size, size))

    return lax.fori_loop(jnp.int32(0), (count_true(marked) + size - 1) // size, step, start)
