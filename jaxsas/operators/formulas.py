"""The arithmetic of DE, SBX and polynomial mutation, which `variation` offers as operators."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsas._backend.arrays import indices, materialize, when_cheap
from jaxsas.core.draws import Draws
from jaxsas.core.space import Space

REPAIRS = ("clip", "between", "reset")
LEAST_SHARE = 1e-30  # stands in for zero where a logarithm or a sign is needed


def _power(base: Array, exponent: ArrayLike) -> Array:
    # XLA vectorises exp and log on CPU, but calls pow once per element.
    return jnp.exp(jnp.log(base) * exponent)


def _shaped_like(X: Array, flat: Array) -> Array:
    # Draws are transformed as one long vector. Fused into short rows they would not vectorise.
    return materialize(flat).reshape(X.shape)


@jax.named_scope("variation")
def differential(
    draws: Draws,
    base: Array,
    first: Array,
    second: Array,
    scale: ArrayLike,
    rate: ArrayLike,
    start: Array | None = None,
) -> Array:
    """DE's step: base + scale (first - second), in each variable with probability `rate`.

    At least one variable changes (Cai et al., 2017, equation 8). `scale` and `rate` may be columns.
    Given a `start`, the step is taken from there, and still crossed with the base. The result is
    not yet clipped.
    """
    count, n_var = base.shape
    forced = _shaped_like(base[:, :1], draws["forced"].below((count,), n_var))
    rate = jnp.asarray(rate, jnp.float32)
    if jnp.ndim(scale):  # or they would be computed again for every variable
        scale, rate = materialize((scale, rate))

    def cross(mutant: Array) -> Array:
        u = _shaped_like(base, draws["crossed"].uniform((base.size,)))
        return jnp.where((u < rate) | (forced == indices(n_var)[None]), mutant, base)

    mutant = (base if start is None else start) + scale * (first - second)
    return cross(mutant) if rate.ndim else when_cheap(rate < 1, cross, mutant)


def repair(draws: Draws, X: Array, base: Array, space: Space, method: str) -> Array:
    """Bring stray variables back: to the bound, between it and the base, or anywhere."""
    clipped = jnp.clip(X, space.lower, space.upper)
    if method == "clip":
        return clipped
    share = _shaped_like(X, draws.uniform((X.size,), X.dtype))
    start, end = (clipped, base) if method == "between" else (space.lower, space.upper)
    return jnp.where(clipped == X, X, start + share * (end - start))


def simulated_binary(
    draws: Draws, first: Array, second: Array, rate: ArrayLike, index: ArrayLike
) -> Array:
    """SBX (Deb and Agrawal, 1995): the child on the side of `first`, not yet clipped.

    The same draws with the parents swapped give its sibling.
    """
    u = draws["spread"].uniform((first.size,), first.dtype)
    spread = _power(jnp.where(u <= 0.5, 2 * u, 1 / (2 - 2 * u)), 1 / (index + 1))
    coins = draws["coins"].bits((first.size,))
    spread = jnp.where(coins & 1 == 0, 1, jnp.where(coins & 2 == 0, spread, -spread))
    crossed = _shaped_like(first[:, :1], draws["pair"].chance((len(first),), rate))
    # Written as a step from `first`, so that a spread of 1 copies it exactly.
    step = _shaped_like(first, (spread - 1) / 2) * (first - second)
    return jnp.where(crossed, first + step, first)


@jax.named_scope("variation")
def polynomial(
    draws: Draws, X: Array, space: Space, rate: ArrayLike, index: ArrayLike, *, bounded: bool
) -> Array:
    """Polynomial mutation of points in the box, snapped to valid points.

    The plain form is equations 9 and 10 of the paper. The bounded form shortens steps towards a
    near bound so that they end inside.
    """
    width = space.upper - space.lower
    u = draws["step"].uniform((X.size,), X.dtype)
    base = jnp.where(u < 0.5, 2 * u, 2 - 2 * u)
    if bounded:
        share = materialize((X - space.lower) / jnp.where(width > 0, width, 1)).ravel()
        behind = jnp.where(u < 0.5, 1 - share, share)
        base = base + (1 - base) * _power(jnp.maximum(behind, LEAST_SHARE), index + 1)
    length = jnp.maximum(1 - _power(base, 1 / (index + 1)), LEAST_SHARE)
    mutated = draws["mutated"].chance((X.size,), rate)
    sigma = _shaped_like(X, jnp.where(mutated, jnp.where(u < 0.5, -length, length), 0))
    step = sigma * width
    if space.integer is not None:
        # A short step would be rounded away, and a bit would almost never flip.
        down = ((sigma < 0) & (space.lower < X)) | (space.upper <= X)
        length = jnp.maximum(jnp.abs(step), 1)
        step = jnp.where(space.integer & (sigma != 0), jnp.where(down, -length, length), step)
    return space.snap(X + step)
