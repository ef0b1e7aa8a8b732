"""For each row, the column of least key, such as the nearest point.

The plain form reduces the whole matrix, which a GPU fuses so that nothing is stored. The large
form is for a CPU, once the pairs no longer fit in one block. Where `tiles` pay, it first tries a
shortlist of columns. Only the rows that are then still in doubt meet every column, chunk by chunk.
A column of infinities is absent.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import (
    PyTree,
    indices,
    materialize,
    relaid,
    row_minima,
    take_columns,
    total,
)
from jaxsas._backend.blocks import chunked, fold_blocks
from jaxsas._backend.forms import Form, form_for
from jaxsas._backend.geometry import (
    box_distance,
    distance_keys,
    repeatable_distance_keys,
    unit_vectors,
)
from jaxsas._backend.keys import first_minimum, last_key, least_label, magnitude_key
from jaxsas._backend.pairs import tiles
from jaxsas._backend.pairs.tiles import Bound, Shortlist

Keys = Callable[[PyTree, PyTree], Array]  # (rows, columns) -> [row, column]

CHUNK = 128  # columns that stay in the first cache while a block of rows passes over them


def least_keys(
    keys_of: Keys,
    rows: PyTree,
    columns: PyTree,
    wanted: Array,
    bound: Bound | None = None,
    settled: Callable[[Array, PyTree, Array], Array] = lambda least, row, outside: least <= outside,
) -> Array:
    """The minimum of each wanted row of `keys_of(rows, columns)`.

    `settled` says when the least of a shortlist will do, given the bound on all other columns.
    """

    def plain(rows: PyTree, columns: PyTree) -> Array:
        return materialize(row_minima(keys_of(rows, columns)))

    def listed(tile: PyTree, shortlist: PyTree, _: Array, outside: Array) -> tuple[Array, Array]:
        least = plain(tile, shortlist)
        return least, settled(least, tile, outside)

    def in_chunks(block: PyTree, chunks: PyTree) -> Array:
        return chunk_minima(keys_of, block, chunks).min(axis=0)

    return search(plain, listed, in_chunks, rows, columns, wanted, bound)


def least_columns(
    keys_of: Keys, rows: PyTree, columns: PyTree, wanted: Array, bound: Bound | None = None
) -> Array:
    """Where each wanted row of `keys_of(rows, columns)` is least, the lower index on ties."""

    def plain(rows: PyTree, columns: PyTree) -> Array:
        keys = keys_of(rows, columns)
        if form_for(keys.size) is not Form.SMALL:
            return lax.argmin(keys, 1, jnp.int32)
        again = keys_of(materialize(rows), columns)  # quicker than storing the keys
        return least_label(keys, indices(keys.shape[1])[None], keys.shape[1], again)[1]

    def listed(
        tile: PyTree, shortlist: PyTree, labels: Array, outside: Array
    ) -> tuple[Array, Array]:
        least, label = least_label(keys_of(tile, shortlist), labels[None], _count(columns))
        return jnp.minimum(label, _count(columns) - 1), least < outside

    def in_chunks(block: PyTree, chunks: PyTree) -> Array:
        minima = relaid(chunk_minima(keys_of, block, chunks).T)
        best = first_minimum(minima)[1]
        each_row = jax.tree.map(lambda a: a[..., None], block)
        winners = materialize(jax.tree.map(lambda a: a[..., best, :], chunks))
        place = first_minimum(jax.vmap(keys_of, -2)(each_row, winners)[:, 0])[1]
        return jnp.minimum(best * CHUNK + place, _count(columns) - 1)

    return search(plain, listed, in_chunks, rows, columns, wanted, bound)


def chunk_minima(keys_of: Keys, rows: PyTree, chunks: PyTree) -> Array:
    """Each row's least key in each chunk of columns, [chunk, row]."""
    return materialize(jax.vmap(keys_of, (None, -2))(rows, chunks).min(axis=2))


def search(
    plain: Callable[..., Array],
    listed: Callable[..., tuple[Array, Array]],
    in_chunks: Callable[..., Array],
    rows: PyTree,
    columns: PyTree,
    wanted: Array,
    bound: Bound | None,
) -> Array:
    """An answer for each wanted row, from whichever of three functions suits the size.

    `plain(rows, columns)` compares all pairs, and `in_chunks(rows, chunks)` does so for a block of
    rows. `listed(rows, columns, labels, outside)` sees only a `Shortlist`, and also says for each
    row whether its answer is sure.
    """
    if form_for(len(wanted) * _count(columns)) is not Form.LARGE:
        return plain(rows, columns)

    def try_tiles(carry: tuple[Array, Array], part: Shortlist) -> tuple[Array, Array]:
        found, sure = jax.vmap(listed)(part.rows, part.columns, part.column_index, part.outside)
        results, doubtful = (array.at[part.row_index] for array in carry)
        return results.set(found, mode="drop"), doubtful.set(~sure, mode="drop")

    def try_all(results: Array, block: Array) -> Array:
        return results.at[block].set(in_chunks(take_columns(rows, block), chunks))

    results = jnp.zeros_like(jax.eval_shape(plain, rows, columns))
    doubtful, chunks = wanted, chunked(columns, CHUNK)
    if bound is not None and tiles.pays(columns):
        results, doubtful = tiles.fold(try_tiles, bound, rows, wanted, columns, (results, wanted))
    return fold_blocks(try_all, wanted & doubtful, _count(columns), results)


def _count(items: PyTree) -> int:
    return jax.tree.leaves(items)[0].shape[-1]


@jax.named_scope("nearest cell")
def nearest(points: Array, targets: Array) -> Array:
    """For each point the index of the nearest target, the lower one on ties."""
    everyone = jnp.ones(points.shape[1], bool)
    return least_columns(distance_keys, points, targets, everyone, box_distance)


def nearest_other(points: Array, targets: Array, wanted: Array, *skipped: Array) -> Array:
    """`nearest` with repeatable ties, leaving out one target per point for each of `skipped`."""

    def keys_of(rows: tuple[PyTree, ...], columns: tuple[Array, Array]) -> Array:
        keys = repeatable_distance_keys(rows[0], columns[0])
        for index in rows[1:]:
            keys = jnp.where(columns[1][None] == index[:, None], last_key(keys), keys)
        return keys

    # Without `materialize`, XLA stores one call's distances for the next.
    rows = materialize((tuple(points), *skipped))
    return least_columns(keys_of, rows, (targets, indices(targets.shape[1])), wanted)


def best_by_g(
    f: Array, among: Array, coefficients: Array, g: Callable[[Array, Array], Array]
) -> Array:
    """For each column of coefficients c, the marked column of f with the least `g(f, c)`.

    g must not be negative, and must not fall as an objective grows.
    """

    def keys_of(c: Array, columns: Array) -> Array:
        return magnitude_key(g(columns[:, None], c[:, :, None]))

    def at_lowest_corner(c: Array, low: Array, _: Array) -> Array:
        return g(low, c)

    everyone, f = jnp.ones(coefficients.shape[1], bool), _only(jnp.abs(f), among)
    return least_columns(keys_of, coefficients, f, everyone, at_lowest_corner)


def best_by_pbi(f: Array, among: Array, directions: Array, penalty: ArrayLike) -> Array:
    """`best_by_g` for PBI. The chord between unit vectors gives it in a third of the operations."""

    def keys_of(rays: Array, polar: Array) -> Array:
        chord = lax.bitcast_convert_type(distance_keys(rays, polar[:-1]), f.dtype)
        sine = jnp.sqrt(jnp.abs(chord * (1 - chord / 4)))
        return magnitude_key(jnp.abs(polar[-1:] * (1 - chord / 2 + penalty * sine)))

    unit = unit_vectors(f)
    polar = _only(jnp.concatenate([unit, total(unit * f)[None]]), among)
    return least_columns(keys_of, directions, polar, jnp.ones(directions.shape[1], bool))


def _only(columns: Array, among: Array) -> Array:
    return materialize(jnp.where(among[None], columns, jnp.inf))
