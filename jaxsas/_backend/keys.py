"""Minima and ranks without comparison sorts, which are slow under XLA on a CPU.

Values are compared as *keys*: integers in the same order as the floats they came from. Integer
reductions vectorise; float ones do not, because they must propagate NaN.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import count_true, indices, inverse, materialize, row_minima, take
from jaxsas._backend.forms import fits_block

Narrowing = Callable[[Array], Array]  # [column] -> [row, the few columns kept for that row]

UNRANKED = 2**31 - 1  # the front number of a solution that is in no front
LEAST_CHUNK = 8


def magnitude_key(values: Array) -> Array:
    """Keys of floats that are known to be zero or more: simply their bits."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def signed_key(values: Array) -> Array:
    """Keys of floats of either sign."""
    magnitude = magnitude_key(jnp.abs(values))
    return jnp.where(values < 0, -magnitude, magnitude)


def as_keys(values: Array) -> Array:
    """Keys of any numbers. NaN comes after infinity."""
    if jnp.issubdtype(values.dtype, jnp.floating):
        return signed_key(values)
    keys = values if values.dtype == jnp.int64 else values.astype(jnp.int32)
    return jnp.minimum(keys, last_key(keys) - 1)


def last_key(keys: Array) -> Array:
    """A key that comes after all others, and so marks what is absent."""
    return jnp.asarray(jnp.iinfo(keys.dtype).max, keys.dtype)


def least_index(values: Array, among: Array) -> Array:
    """Where the marked values are least along the last axis, the lower index on ties."""
    keys = as_keys(values)
    return lax.argmin(jnp.where(among, keys, last_key(keys)), keys.ndim - 1, jnp.int32)


def least_in_groups(values: Array, group: Array, among: Array, count: int) -> Array:
    """A mask of the least marked value in each of `count` groups, the first on ties."""
    for keys in (as_keys(values), indices(len(values))):
        least = (
            jnp.full(count, last_key(keys)).at[group].min(jnp.where(among, keys, last_key(keys)))
        )
        among &= keys == take(least, group)
    return among


def first_minimum(keys: Array) -> tuple[Array, Array]:
    """The least key along the last axis, and its first index. Keys must not be negative."""
    if not fits_block(keys.size):  # a GPU would store the keys for a second minimum
        return row_minima(keys), lax.argmin(keys, keys.ndim - 1, jnp.int32)
    index = lax.broadcasted_iota(jnp.int32, keys.shape, keys.ndim - 1)
    return least_label(keys, index, keys.shape[-1])


def first_greatest(keys: Array) -> Array:
    """`argmax` of a vector, as two plain reductions, which vectorise."""
    return jnp.where(keys == keys.max(), indices(len(keys)), len(keys)).min()


def least_label(
    keys: Array, labels: Array, most: int, again: Array | None = None
) -> tuple[Array, Array]:
    """The least key along the last axis, and the least of its labels, which reach up to `most`.

    Two plain minima beat `argmin` several times over. The second is over integers whose high bits
    are a key's excess over the least, and whose low bits are its label. It may be given the keys
    computed `again`, and stays right if those were rounded differently.
    """
    bits = most.bit_length()
    least = materialize(row_minima(keys))
    keys = keys if again is None else again
    excess = jnp.minimum(keys - least[..., None], 2 ** (31 - bits) - 1).astype(jnp.int32)
    return least, materialize(row_minima((excess << bits) | labels) & (2**bits - 1))


def ranks(values: Array, ties: Array | None = None) -> Array:
    """Each value's position in an ascending sort. Equal ones go by `ties`, or else by index."""
    keys = signed_key(values) if jnp.issubdtype(values.dtype, jnp.floating) else values
    index = indices(len(keys))
    if not fits_block(len(keys) ** 2):
        merits = (keys,) if ties is None else (keys, ties)
        return inverse(lax.sort((*merits, index), num_keys=len(merits))[-1])
    keys = materialize(keys)
    index = index if ties is None else materialize(ties)
    bar = jnp.where(index[None, :] < index[:, None], keys[:, None], keys[:, None] - 1)
    return materialize(count_true(keys[None, :] <= bar))


def row_ranks(values: Array) -> Array:
    """`ranks` within each row."""
    if not fits_block(values.size * values.shape[1]):
        return jnp.argsort(jnp.argsort(values))
    return jax.vmap(ranks)(values)


def smallest(values: Array, among: Array, count: Array | int) -> Array:
    """A mask of the `count` least values among those marked, lower index first on ties."""
    keys = as_keys(values)
    return among & (ranks(jnp.where(among, keys, last_key(keys))) < count)


def least_k(keys: Array, count: int) -> Array:
    """The indices of each row's `count` least keys of floats, the lower index first on ties."""
    # XLA's own kernels for `top_k` take floats.
    return lax.top_k(-lax.bitcast_convert_type(keys, f"float{8 * keys.dtype.itemsize}"), count)[1]


def least_k_by_chunks(
    keys: Array, count: int, again: Callable[[Narrowing], Array] | None = None
) -> Array:
    """`least_k` for long rows, which XLA would sort whole.

    The least lie in the `count` chunks with the least minima, so two short calls do. If the keys
    in those chunks can be computed `again`, the whole matrix is never stored.
    """
    rows, width = keys.shape
    if not (chunk := _chunk_length(width, count)):
        return least_k(keys, count)
    padded = jnp.pad(keys, ((0, 0), (0, -width % chunk)), constant_values=infinite_key(keys))
    chunks = padded.reshape(rows, -1, chunk)
    best = jnp.sort(least_k(row_minima(chunks), count), axis=1)

    def narrowed(column_values: Array) -> Array:
        by_chunk = jnp.pad(column_values, (0, -width % chunk)).reshape(-1, chunk)
        return take(by_chunk, best).reshape(rows, -1)

    if again is None:
        near = jnp.take_along_axis(chunks, best[:, :, None], axis=1).reshape(rows, -1)
    else:
        near = jnp.where(narrowed(jnp.ones(width, bool)), again(narrowed), infinite_key(keys))
    places = least_k(near, count)
    return jnp.take_along_axis(best, places // chunk, axis=1) * chunk + places % chunk


def keys_stored(width: int, count: int) -> int:
    """How many keys of each row `least_k_by_chunks` stores, given `again`."""
    chunk = _chunk_length(width, count)
    return width // chunk + count * chunk if chunk else width


def _chunk_length(width: int, count: int) -> int:
    """The chunk length at which both calls of `least_k` cost alike, or 0 if chunks do not pay."""
    chunk = 2 ** ((width // count).bit_length() // 2)
    return chunk if chunk >= LEAST_CHUNK else 0


def infinite_key(like: Array) -> Array:
    """The key of infinity, for floats or keys of this width."""
    return magnitude_key(jnp.array(jnp.inf, f"float{8 * like.dtype.itemsize}"))
