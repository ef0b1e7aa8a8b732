"""Evolution strategies as proposers: a few searches that learn one shape of steps together.

Each search minimises its own weighted sum of the objectives. It samples around a centre, moves
the centre by the ranks of its samples, and adapts its step size by the path of the centre (Hansen
and Ostermeier, 2001). A search that has converged starts again with other weights. The shape is
shared, so what one direction learns serves all the others, and those that come later.
A weighted sum cannot reach the concave parts of a front, so breeding fills those in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxsas._backend.arrays import materialize
from jaxsas._backend.keys import ranks
from jaxsas.algorithms.sas_plus.context import Context, Feedback, best_members
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.core.space import Space
from jaxsas.operators.weights import weight_vectors

MOST_SEARCHES, FEWEST_CHILDREN = 6, 5
WIDEST_STEP, LEAST_STEP = 0.25, 1e-7  # of a variable's range
LEAST_PATH_RATE = 0.1  # the usual rate, of about 1 / variables, is too slow with thousands
STEP_RATE = 0.1
LEARNING_BOOST = 2.5  # over the rates of Akimoto and Hansen (2020), which suit a single search
FASTEST_LEARNING = 0.5
CONVERGED = 1e-4  # the spread of the samples' costs, in units of the front's extent
RESTART_DECADES = 3  # by which a new search's step may be narrower than the widest
LEADING_SHARE, LEAD_RATE = 0.8, 0.1  # of the turns, for searches that win every turn


class Searches(NamedTuple):
    """Positions are shares of each variable's range, and the first axis is the search."""

    centre: Array
    step: Array
    path: Array
    weights: Array
    shape: Array  # shared: it turns normal draws into steps whose mean square is 1
    lead: Array  # in what share of the recent turns some search won; see `_lead`


@dataclass(frozen=True)
class Strategy(Proposer):
    """What `Covariance` and `Diagonal` share. They differ in the shape of their steps."""

    children_per_search: ClassVar[int]

    def init(self, context: Context) -> Searches:
        """The searches start in the middle of the first population, with weights spread out."""
        if context.count < FEWEST_CHILDREN:
            raise ValueError(
                f"{type(self).__name__} needs a batch of at least {FEWEST_CHILDREN}, "
                f"got {context.count}"
            )
        count, samples = self._layout(context)
        U = _to_shares(context.space, context.population.X)
        n_var, n_obj = U.shape[1], len(context.ideal)
        even = np.full((count, n_obj), 1 / n_obj)
        weights = even if count < n_obj else 0.1 * even + 0.9 * weight_vectors(count, n_obj)
        widest = self._widest(n_var, samples)
        return Searches(
            centre=jnp.tile(U.mean(axis=0), (count, 1)),
            step=jnp.full(count, jnp.minimum(widest, jnp.sqrt(U.var(axis=0).mean()))),
            path=jnp.zeros((count, n_var), U.dtype),
            weights=jnp.asarray(weights, U.dtype),
            shape=self._first_shape(n_var, U.dtype),
            lead=jnp.zeros((), U.dtype),
        )

    def ask(self, context: Context, state: Searches, key: Array) -> Array:
        """The samples of each search, and then the centres."""
        steps = self._shaped(state.shape, self._draws(context, state, key))
        U = (state.centre[:, None] + state.step[:, None, None] * steps).reshape(-1, steps.shape[2])
        spare = np.arange(context.count - len(U)) % len(steps)
        return _from_shares(context.space, jnp.concatenate([self._bounded(U), state.centre[spare]]))

    def tell(self, context: Context, state: Searches, feedback: Feedback, key: Array) -> Searches:
        z = self._draws(context, state, key)
        count, samples, _ = z.shape
        cost = (
            feedback.f[: count * samples].reshape(count, samples, -1) * state.weights[:, None]
        ).sum(2)
        violation = feedback.violation[: count * samples].reshape(count, samples)
        rank = jax.vmap(_ranks)(cost, violation)
        draws = Draws.named(key, "restart")
        fresh = jnp.log(draws["weights"].uniform(state.weights.shape, z.dtype)) ** 2
        fresh /= fresh.sum(axis=1, keepdims=True)
        starts = best_members(context, jnp.concatenate([state.weights, fresh]))
        lead = _lead(context, state.lead, starts.F[:count], feedback.children)
        state = self._adapted(state, z, rank)._replace(lead=lead)
        best, middle = (
            jnp.where(rank == at, cost + violation, 0).sum(1) for at in (0, samples // 2)
        )
        done = (jnp.abs(middle - best) <= CONVERGED) | (state.step < LEAST_STEP)
        return self._restarted(context, state, done, fresh, starts.X[count:], draws)

    def least_share(self, context: Context, state: Searches) -> Array:
        """Breeding takes the credit for spreading what a search finds, so a leader claims more."""
        return jnp.maximum(self.floor, LEADING_SHARE * state.lead)

    def _adapted(self, state: Searches, z: Array, rank: Array) -> Searches:
        """The searches after a generation whose draws z had these ranks."""
        count, samples, n_var = z.shape
        utilities, mass = _utilities(samples)
        utility = jnp.asarray(utilities, z.dtype)[rank]
        move = (utility[..., None] * z).sum(axis=1) / float(np.linalg.norm(utilities))
        move = materialize(move)  # a standard normal vector, if the ranks are random
        stride = self._stride(n_var, samples) / math.sqrt(mass) * state.step[:, None]
        centre = state.centre + stride * self._shaped(state.shape, move)
        centre = self._bounded(centre, state)
        rate = max(LEAST_PATH_RATE, (mass + 2) / (n_var + mass + 5))
        path = (1 - rate) * state.path + math.sqrt(rate * (2 - rate)) * move

        unknowns = 2 * (self._entries_per_variable(n_var) + 1) * (n_var + 1) ** 0.75
        learning = min(LEARNING_BOOST / (unknowns / (count * mass) + 0.5), FASTEST_LEARNING)
        lengths = materialize((z**2).mean(axis=2))
        votes = utility / lengths * (learning / count / 2)
        shape = self._learned(state.shape, z.reshape(-1, n_var), votes.ravel())
        size = jnp.sqrt((shape**2).sum() / n_var)

        # A step grows if the path is longer than chance would make it, or if long draws won.
        excess = ((path**2).sum(axis=1) - n_var) / math.sqrt(2 * n_var)
        growth = STEP_RATE * rate * excess + learning / 2 * (utility * lengths).sum(axis=1)
        step = jnp.minimum(state.step * size * jnp.exp(jnp.clip(growth, -0.5, 0.3)), WIDEST_STEP)
        return state._replace(centre=centre, step=step, path=path, shape=shape / size)

    def _restarted(
        self, context: Context, state: Searches, done: Array, weights: Array, X: Array, draws: Draws
    ) -> Searches:
        """Finished searches take new `weights`, and start from `X`, the best members for those.

        Most take wide steps, and so may find another basin. The others refine the front.
        """
        decades = RESTART_DECADES * draws["step"].uniform(done.shape, X.dtype) ** 2
        step = 10**-decades * self._widest(X.shape[1], self._layout(context)[1])
        start, rows = _to_shares(context.space, X), done[:, None]
        return state._replace(
            centre=jnp.where(rows, start, state.centre),
            step=jnp.where(done, step, state.step),
            path=jnp.where(rows, 0, state.path),
            weights=jnp.where(rows, weights, state.weights),
        )

    def _layout(self, context: Context) -> tuple[int, int]:
        """The number of searches, and the samples of each. One more child evaluates its centre."""
        count = min(max(context.count // self.children_per_search, 1), MOST_SEARCHES)
        return count, context.count // count - 1

    def _draws(self, context: Context, state: Searches, key: Array) -> Array:
        """Normal draws [search, sample, variable]. `tell` makes them again from the same key."""
        shape = (*self._layout(context), state.centre.shape[1])
        uniform = Draws.named(key, "samples").uniform((math.prod(shape),), state.centre.dtype)
        return materialize(math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)).reshape(shape)

    def _widest(self, n_var: int, samples: int) -> float:
        """A step size at which the centre's first moves do not throw it across the box."""
        wander = self._stride(n_var, samples) * math.sqrt(n_var / _utilities(samples)[1])
        return WIDEST_STEP / max(wander, 1)

    def _stride(self, n_var: int, samples: int) -> float:
        """How far the centre moves, as a multiple of its samples' weighted mean."""
        return 1.0

    def _bounded(self, U: Array, centres_of: Searches | None = None) -> Array:
        """Where samples that may have left the box go, or the new centres of some searches."""
        raise NotImplementedError

    def _entries_per_variable(self, n_var: int) -> float:
        raise NotImplementedError

    def _first_shape(self, n_var: int, dtype: np.dtype) -> Array:
        raise NotImplementedError

    def _shaped(self, shape: Array, z: Array) -> Array:
        raise NotImplementedError

    def _learned(self, shape: Array, z: Array, votes: Array) -> Array:
        """The shape, stretched along each row of z by its vote, at about the same volume."""
        raise NotImplementedError


def _lead(context: Context, lead: Array, held: Array, children: Population) -> Array:
    """A turn is won if a child clearly dominates the objectives that a search would start from."""
    gains = (held[:, None] - children.F[None]) / context.scale[None, None]
    won = (gains.min(axis=2) >= 0) & (gains.mean(axis=2) > CONVERGED) & children.feasible[None]
    return lead + LEAD_RATE * (won.any().astype(gains.dtype) - lead)


def _ranks(cost: Array, violation: Array) -> Array:
    """Feasible samples by cost, and then the others by violation."""
    return ranks(jnp.where(violation == 0, -jnp.inf, violation), ranks(cost))


def _utilities(samples: int) -> tuple[NDArray, float]:
    """A weight per rank, and the effective number of good samples.

    The better half's weights sum to 1, and the worse half's to -1.
    """
    raw = np.log((samples + 1) / 2 / np.arange(1, samples + 1))
    good, bad = np.maximum(raw, 0), np.minimum(raw, 0)
    return good / good.sum() - bad / bad.sum(), float(good.sum() ** 2 / (good**2).sum())


def _to_shares(space: Space, X: Array) -> Array:
    box = space.box()
    width = box.upper - box.lower
    return (space.coordinates(X) - box.lower) / jnp.where(width > 0, width, 1)


def _from_shares(space: Space, U: Array) -> Array:
    box = space.box()
    return space.from_coordinates(box.lower + U * (box.upper - box.lower))
