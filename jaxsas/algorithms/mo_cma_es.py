"""The generational MO-CMA-ES (Igel, Hansen and Roth, 2007; Voss, Hansen and Igel, 2010)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Algorithm, Traits
from jaxsas.algorithms.setup import Setup
from jaxsas.algorithms.sms_emoa import MOST_MEMBERS, drop_least_contributors
from jaxsas.operators import Population, Space, Variation, settings
from jaxsas.problems.problem import Problem

TARGET_SUCCESS = 1 / 5.5
STALLING_SUCCESS = 0.44  # above it the steps are too short to say anything about the shape
MOST_ENTRIES = 2**26  # of all the members' matrices, of which a step holds about a dozen copies


class Strategy(NamedTuple):
    """One member's distribution of steps, sigma * factor @ normal, in units of the ranges."""

    sigma: Array
    success: Array  # the smoothed share of its children that survived
    path: Array
    factor: Array
    inverse: Array  # of the factor


class MOCMAESState(NamedTuple):
    population: Population
    strategies: Strategy  # with a leading axis of members


@dataclass(frozen=True)
class MOCMAES(Algorithm):
    """Each member makes one child, and learns a step size and a covariance matrix of its own.

    Survivors go by nondominated rank, and then by hypervolume contribution, or by crowding with
    more than three objectives. The settings of the mutation apply to discrete variables only.

    A child succeeds if it survives. It is clipped to the bounds, where the paper adds a penalty. A
    given `variation` follows the step. It takes at most 2,000 members, and `pop_size` x `n_var`^2
    may be at most 2^26. Each member learns alone, so a small population converges much sooner.

    Args:
        sigma: The first step size, as a share of each variable's range.
    """

    label = "MO-CMA-ES"

    pop_size: int | None = settings.count(None, 4, MOST_MEMBERS, positional=True)
    sigma: float = settings.rate(0.3, 1e-6, 1.0)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(accelerator_remedy="SASPlus")

    def for_run(
        self, n_var: int, evaluations: int | None, problem: Problem | None = None, least: int = 0
    ) -> Self:
        if self.size * n_var**2 > MOST_ENTRIES:
            raise ValueError(
                f"MOCMAES keeps a matrix for each member, so pop_size x n_var^2 must be at most "
                f"{MOST_ENTRIES:,}, got {self.size} x {n_var}^2; use SASPlus or LMOCSO"
            )
        return super().for_run(n_var, evaluations, problem, least)

    def default_variation(self) -> Variation:
        return self._mutation()

    def init(self, setup: Setup, population: Population) -> MOCMAESState:
        sigmas = jnp.full(self.size, self.sigma, population.X.dtype)
        return MOCMAESState(population, jax.vmap(_round)(sigmas, population.X))

    def ask(self, setup: Setup, state: MOCMAESState, key: Array) -> Array:
        X, strategies, space = state.population.X, state.strategies, setup.space
        normal = jax.random.normal(ops.fork(key, 1), X.shape, X.dtype)
        steps = (
            strategies.sigma[:, None] * jax.vmap(_times)(strategies.factor, normal) * _ranges(space)
        )
        X = space.snap(space.from_coordinates(space.coordinates(X) + steps))
        if self.variation is not None:
            return self.vary(setup, key, (X, ops.take(X, ops.other_members(key, self.size, 1)[0])))
        whole = space.whole()
        return X if whole is None else jnp.where(whole, self.vary(setup, key, (X, X)), X)

    def tell(
        self, setup: Setup, state: MOCMAESState, children: Population, key: Array
    ) -> MOCMAESState:
        pool, space = state.population.join(children), setup.space
        eligible, _ = ops.contenders(pool.violation, self.size)
        rank = ops.pareto_ranks(ops.clear_rounding(pool.F), eligible, self.size)
        kept, last = ops.split_fronts(rank)
        thin = drop_least_contributors if pool.F.shape[1] <= 3 else ops.drop_crowded
        kept |= thin(pool.F, last, self.size - kept.sum(dtype=jnp.int32))

        moved, ranges = space.coordinates(children.X), _ranges(space)
        moved = jnp.where(ranges > 0, (moved - space.coordinates(state.population.X)) / ranges, 0)
        steps = moved / state.strategies.sigma[:, None]
        parents = jax.vmap(_resized)(state.strategies, kept[self.size :])
        heirs = jax.vmap(_reshaped)(parents, steps)
        chosen = ops.compact(kept, self.size)
        strategies = jax.tree.map(lambda *a: ops.take(jnp.concatenate(a), chosen), parents, heirs)
        return MOCMAESState(pool.pick(chosen), strategies)


def _ranges(space: Space) -> Array:
    """Of the continuous variables, and 0 for the others."""
    box, whole = space.box(), space.whole()
    return jnp.where(False if whole is None else whole, 0, box.upper - box.lower)


def _times(matrix: Array, vector: Array) -> Array:
    """A GPU would compute a matrix product to only three digits."""
    return (matrix * vector[None]).sum(axis=1)


def _round(sigma: Array, x: Array) -> Strategy:
    """A strategy that favours no direction."""
    eye = jnp.eye(len(x), dtype=x.dtype)
    return Strategy(sigma, jnp.full_like(sigma, TARGET_SUCCESS), jnp.zeros_like(x), eye, eye)


def _resized(strategy: Strategy, survived: Array) -> Strategy:
    """The step size grows while more than the target share of children survive."""
    rate, damping = TARGET_SUCCESS / (2 + TARGET_SUCCESS), 1 + len(strategy.path) / 2
    success = (1 - rate) * strategy.success + rate * survived.astype(strategy.success.dtype)
    sigma = strategy.sigma * jnp.exp((success - TARGET_SUCCESS) / (damping * (1 - TARGET_SUCCESS)))
    sigma = jnp.clip(sigma, jnp.finfo(sigma.dtype).eps, 1 / jnp.abs(strategy.factor).max())
    return strategy._replace(sigma=sigma, success=success)


def _reshaped(strategy: Strategy, step: Array) -> Strategy:
    """The rank-one update towards a successful step, made on the factor and on its inverse."""
    n = len(step)
    memory, rate, stalled = 2 / (n + 2), 2 / (n**2 + 6), strategy.success >= STALLING_SUCCESS
    # A bound or a repair can make a step that the distribution would never have drawn.
    step /= jnp.maximum(jnp.linalg.norm(_times(strategy.inverse, step)) / (n**0.5 + 2), 1)
    gain = memory * (2 - memory)
    path = (1 - memory) * strategy.path + jnp.where(stalled, 0, gain**0.5 * step)
    decay = 1 - rate + stalled.astype(step.dtype) * rate * gain

    w = _times(strategy.inverse, path)
    root = jnp.sqrt(1 + rate / decay * (w**2).sum())
    stretch = rate / decay / (1 + root)
    factor = strategy.factor + stretch * jnp.outer(path, w)
    inverse = strategy.inverse - stretch / root * jnp.outer(w, _times(strategy.inverse.T, w))
    new = Strategy(
        strategy.sigma, strategy.success, path, factor * decay**0.5, inverse / decay**0.5
    )
    # A variable that never moves flattens the distribution without end, until it would overflow.
    sound = jnp.abs(inverse).max() < 1 / jnp.finfo(step.dtype).eps
    afresh = _round(strategy.sigma * jnp.abs(strategy.factor).max(), step)
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, afresh)
