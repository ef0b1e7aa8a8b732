"""The variation of SASPlus: a mix of operators whose shares follow their success."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsas._backend.arrays import count_true, indices, materialize, total
from jaxsas.algorithms.sas_plus.schedule import shares
from jaxsas.core.draws import Draws
from jaxsas.core.space import Space
from jaxsas.operators.formulas import differential, simulated_binary
from jaxsas.operators.variation import PolynomialMutation, Variation

LOCAL_DE, GLOBAL_DE, SPARSE_DE, SBX = range(4)
LEAST_SHARES = np.array([0.12, 0.12, 0.01, 0.05], np.float32)
LEARNING_RATE = 0.03
SIDEWAYS_WORTH = 0.04  # of a gain by a child that does not dominate its base
SBX_INDEX = 20.0
MUTATED_SHARE = 0.5
LEAVING_SHARE, LEAVING_BITS = 0.15, 40  # steps off a bound reach down to 2 ** -40 of the range

# Per operator: local DE, global DE, sparse DE and SBX.
LEAST_DE_SCALE = (0.3, 0.25, 0.25, 0)
DE_SCALE_RANGE = (0.5, 0.6, 0.7, 0)
CROSSOVER_RATE = (1, 1, 0.05, 1)


@dataclass(frozen=True)
class Mix(Variation):
    """Each child by its own operator. Then half are mutated, and a few get one variable afresh."""

    operators: Array
    mutation: PolynomialMutation
    jump_rate: float
    secants: Array | None = None  # where not 0, the child lies this share of the way to the mate

    def __call__(self, key: Array, parents: Sequence[Array], space: Space) -> Array:
        draws, (base, plus, minus) = Draws.from_key(key), self._parents(parents, 3, space)
        least, spread, rate = (
            per_child(self.operators, values, base)[:, None]
            for values in (LEAST_DE_SCALE, DE_SCALE_RANGE, CROSSOVER_RATE)
        )
        scale = least + spread * draws["scale"].uniform((len(base), 1), base.dtype)
        X = differential(draws["de"], base, plus, minus, scale, rate)
        crossed = simulated_binary(draws["sbx"], base, plus, 1.0, SBX_INDEX)
        X = space.snap(jnp.where((self.operators == SBX)[:, None], crossed, X))
        X = in_some_rows(draws["mutated"], MUTATED_SHARE, self.mutation(key, (X,), space), X)
        X = jump(draws["jump"], X, space, self.jump_rate)
        if self.secants is None:
            return X
        share = self.secants[:, None]
        return jnp.where(share == 0, X, space.snap(base + share * (plus - base)))


def per_child(operators: Array, values: Sequence[ArrayLike], like: Array) -> Array:
    """The value of each child's operator. Unlike a gather, this needs no kernel of its own."""
    return lax.select_n(
        operators, *(jnp.full(len(operators), value, like.dtype) for value in values)
    )


def first_credit() -> Array:
    return jnp.full(len(LEAST_SHARES), 1e-9, jnp.float32)


def choose_operators(key: Array, credit: Array, count: int) -> Array:
    return categorical(
        Draws.named(key, "operators"), shares(credit, jnp.asarray(LEAST_SHARES)), count
    )


def rewards(gains: Array, steps: Array, changes: Array, space: Space) -> Array:
    """What each child earns its operator. `steps` and `changes` are its X and F less its base's.

    Short steps gain most often, and rewarding the gain alone ends in premature convergence.
    A step along the front also gains, by nearing a weight vector, but converges nothing.
    """
    width = space.upper - space.lower
    length = jnp.sqrt(((steps / jnp.where(width > 0, width, 1)) ** 2).mean(axis=1))
    earned = gains * jnp.sqrt(length)
    return jnp.where((changes <= 0).all(axis=1), earned, SIDEWAYS_WORTH * earned)


def updated_credit(credit: Array, operators: Array, rewards: Array) -> Array:
    """Move each operator's credit towards the mean reward of its children."""
    mean = group_means(rewards.astype(credit.dtype), operators, len(credit))
    return credit + LEARNING_RATE * (mean + 1e-15 - credit)


def categorical(draws: Draws, shares: Array, count: int) -> Array:
    """`count` indices, each drawn with the probabilities `shares`."""
    drawn, ends = draws.uniform((count,)), list(itertools.accumulate(materialize(shares)))
    return materialize(total((drawn > end).astype(jnp.int32) for end in ends[:-1]))


def in_some_rows(draws: Draws, share: ArrayLike, new: Array, old: Array) -> Array:
    """Each row from `new` with probability `share`, and otherwise from `old`."""
    return jnp.where(materialize(draws.chance((len(old), 1), share)), new, old)


def group_means(values: Array, group: Array, count: int) -> Array:
    """The mean of the values in each of a few groups, or 0 for an empty one."""
    values = materialize(values)
    member = group[None] == indices(count)[:, None]
    sizes = jnp.maximum(count_true(member), 1).astype(values.dtype)
    return jnp.where(member, values[None], 0).sum(axis=1) / sizes


def jump(draws: Draws, X: Array, space: Space, rate: ArrayLike) -> Array:
    """In a share `rate` of the rows, draw one variable afresh: a way back to a lost region.

    In a few other rows, one variable or all of them must keep a margin of any magnitude from their
    bounds. Once a whole population is clipped there, DE has no differences to step by, and in a
    wide box every mutation is far too long.
    """
    count, n_var = X.shape
    kind, share = (draws[name].uniform((count, 1), X.dtype) for name in ("row", "value"))
    variable = jnp.where(
        kind < rate + LEAVING_SHARE, draws["variable"].below((count, 1), n_var), -1
    )
    everywhere = (kind >= rate) & (kind < rate + LEAVING_SHARE / 2)
    afresh, everywhere, variable, share = materialize((kind < rate, everywhere, variable, share))
    margin = materialize(jnp.exp2(-1 - LEAVING_BITS * share)) * (space.upper - space.lower)
    inside = jnp.clip(X, space.lower + margin, space.upper - margin)
    chosen = everywhere | (variable == indices(n_var)[None])
    return jnp.where(chosen, jnp.where(afresh, space.at(share), inside), X)
