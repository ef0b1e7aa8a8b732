"""The proposer for bits, which learns what each bit does to each objective and to the violation."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from jaxsas.algorithms.sas_plus.context import Context, Feedback, best_members
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.core import settings
from jaxsas.core.draws import Draws
from jaxsas.core.population import Population
from jaxsas.operators.normalization import extent, translate

LESSONS = 100  # children that one update learns from; its cost grows with their square
RIDGE = 1e-5  # of the summed squares: children that are nearly equal stay solvable in float32
NOISE_DECADES = 2.5  # a child's noise reaches from the size of a usual slope down by so many
BISECTIONS = 14


@dataclass(frozen=True)
class Slopes(Proposer):
    """A search among bits by a running linear model, with a slope for each bit and output.

    Each child draws weights for the objectives, and starts from the archive's best member for
    those. A random share of its bits is then set as the model advises, with noise. A bit pays a
    price for the violation that it adds, which is the least at which the model expects none.

    The state is the model: [objectives and then the violation, bits and then a constant].
    """

    floor: float = settings.probability(0.1)

    def init(self, context: Context) -> Array:
        members = context.population
        blank = jnp.zeros((len(context.ideal) + 1, members.X.shape[1] + 1), members.X.dtype)
        return _fitted(blank, context, members)

    def ask(self, context: Context, state: Array, key: Array) -> Array:
        draws, count, archive = Draws.named(key, "slopes"), context.count, context.archive
        n_obj, n_var = len(context.ideal), archive.X.shape[1]

        def uniform(name: str, columns: int = 1) -> Array:
            return draws[name].uniform((count, columns), state.dtype)

        weights = jnp.log(uniform("weights", n_obj)) ** 2
        start = _signs(context, best_members(context, weights).X)
        advised = uniform("advised", n_var) < 2 * n_var ** -(uniform("share") ** 2)

        gains = _unit_rows(-_product(weights / context.scale[None], state[:-1, :-1]))
        level = 10 ** (-NOISE_DECADES * uniform("level"))
        gains += level / 2 * jnp.log(1 / uniform("noise", n_var) - 1)
        loads = _unit_rows(state[-1:, :-1])

        def bits(price: Array) -> Array:
            """The price runs from 0 to 1, at which only the violation counts."""
            return jnp.where(advised, jnp.sign((1 - price) * gains - price * loads), start)

        def narrowed(step: Array, price: Array) -> Array:
            lower = price - 0.5 ** (step + 1).astype(price.dtype)
            return jnp.where(_expected(state[-1:], bits(lower)) <= 0, lower, price)

        price = lax.fori_loop(0, BISECTIONS, narrowed, jnp.ones((count, 1), state.dtype))
        # Only an infeasible child shows what each bit adds, so the noisy ones pay too little.
        price *= 1 - level**2 / 2
        return jnp.where(bits(price) > 0, context.space.upper, context.space.lower)

    def tell(self, context: Context, state: Array, feedback: Feedback, key: Array) -> Array:
        return _fitted(state, context, feedback.children)


def _fitted(model: Array, context: Context, points: Population) -> Array:
    """The model after the least change that explains these points (a block Kaczmarz step).

    A feasible point says only that the violation is not above zero there.
    """
    points = points.pick(jnp.arange(min(len(points.X), LESSONS)))
    inputs = _signs(context, points.X)
    errors = jnp.column_stack([points.F, points.violation]) - _expected(model, inputs)
    known = _without_penalties(points.join(context.population))[: len(inputs)]

    def change(errors: Array, among: Array) -> Array:
        """Rows are taken from their mean, or the bits that they share would swamp the others."""
        (rows, centre), (errors, offset) = _centred(inputs, among), _centred(errors, among)
        gram = _product(rows, rows.T)
        gram += RIDGE * (1 + jnp.trace(gram)) * jnp.eye(len(rows), dtype=rows.dtype)
        slopes = _product(cho_solve(cho_factor(gram), errors).T, rows)
        return jnp.column_stack([slopes, offset[0] - _product(slopes, centre[0])])

    telling = known & (~points.feasible | (errors[:, -1] < 0))
    return model + jnp.concatenate([change(errors[:, :-1], known), change(errors[:, -1:], telling)])


def _without_penalties(points: Population) -> Array:
    """Which points have values that a model can learn from. One of 1e30 would ruin it for good."""
    values, valued = jnp.column_stack([points.F, points.violation]), ~points.failed
    values = translate(values, jnp.where(valued[:, None], values, jnp.inf).min(axis=0))
    return valued & (values <= extent(values, valued)[None]).all(axis=1)


def _expected(model: Array, signs: Array) -> Array:
    return _product(signs, model[:, :-1].T) + model[None, :, -1]


def _centred(rows: Array, among: Array) -> tuple[Array, Array]:
    """The marked rows less their mean, with zeros for the others, and that mean."""
    count = jnp.maximum(among.sum(dtype=rows.dtype), 1)
    mean = jnp.where(among[:, None], rows, 0).sum(axis=0, keepdims=True) / count
    return jnp.where(among[:, None], rows - mean, 0), mean


def _signs(context: Context, X: Array) -> Array:
    return jnp.where(context.space.lower + context.space.upper < 2 * X, 1, -1).astype(X.dtype)


def _unit_rows(rows: Array) -> Array:
    size = jnp.abs(rows).mean(axis=1, keepdims=True)
    return rows / jnp.where(size > 0, size, 1)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
