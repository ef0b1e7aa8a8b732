"""Control flow that keeps its cost under `vmap` and bounds memory for large populations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# Entries of a pairwise matrix that one run holds at a time.
BLOCK_ENTRIES = 2**21
# The most bytes that an accelerator stores for one block, if the memory limit allows.
ACCELERATOR_BLOCK_BYTES = 2**32


def when(needed: Array, update: Callable[[T], T], value: T, kernels: str = "cpu") -> T:
    """`update(value)` if needed, else `value`.

    A batched `cond` always runs its branch. This loop of at most one turn is skipped unless some
    run of the batch needs it. But a GPU waits for the host at each test of a loop, so an update
    of a few kernels passes `kernels`, and on an accelerator is then always computed.
    """
    if kernels != "cpu":
        return jax.tree.map(lambda new, old: jnp.where(needed, new, old), update(value), value)
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (jnp.bool_(False), update(carry[1])), (needed, value)
    )[1]


def split_blocks(items: Any, width: int, entries: int | None = None) -> Any:
    """Cut arrays [..., n] into [block, ..., size], where size x width fits in a block.

    The last item is repeated to fill the last block.
    """
    count = jax.tree.leaves(items)[0].shape[-1]
    blocks = -(-count // max(1, (entries or BLOCK_ENTRIES) // width))
    size = -(-count // blocks)

    def split(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, blocks * size - count)]
        padded = jnp.pad(array, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], blocks, size), -2, 0)

    return jax.tree.map(split, items)


def map_blocks(function: Callable[[Any], T], items: Any, width: int) -> T:
    """`function(items)` for a function that compares each item with `width` others.

    Items lie along the last axis of every input and output.
    """
    count = jax.tree.leaves(items)[0].shape[-1]
    if count * width <= BLOCK_ENTRIES:
        return function(items)

    def join(array: Array) -> Array:
        array = jnp.moveaxis(array, 0, -2)
        return array.reshape(*array.shape[:-2], -1)[..., :count]

    return jax.tree.map(join, lax.map(function, split_blocks(items, width)))


def reduce_blocks(function: Callable[[Any], T], items: Any, width: int) -> T:
    """`map_blocks` for a function that reduces each item's comparisons at once.

    A GPU fuses that into one kernel which stores no matrix, so there it needs no blocks.
    """
    if jax.tree.leaves(items)[0].shape[-1] * width <= BLOCK_ENTRIES:
        return function(items)
    return lax.platform_dependent(
        items, cpu=lambda items: map_blocks(function, items, width), default=function
    )
