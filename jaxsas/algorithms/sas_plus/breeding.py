"""The proposer that breeds from the population and the archive."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas._backend.arrays import mark
from jaxsas.algorithms.sas_plus import portfolio, relaxation, screening
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.effort import cell_gains, favoured_members
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.algorithms.sas_plus.surrogate import Surrogate
from jaxsas.core import settings
from jaxsas.core.draws import Draws

UTILITY_RATE = 0.03
UNARCHIVED_GAIN = 0.1  # what progress counts for when it does not reach the archive
CONTRACTION_START = 300  # generations; any earlier, populations collapse before they have spread


class Success(NamedTuple):
    credit: Array  # per operator
    utility: Array  # per cell
    turns: Array


class Mating(NamedTuple):
    """One generation's parents and their cells, and each child's base and operator."""

    X: Array
    F: Array
    violation: Array
    cell: Array
    bases: Array
    operators: Array


@dataclass(frozen=True)
class Breeding(Proposer):
    """Children of members, by a mix of DE and SBX whose shares follow their success.

    The settings of `SASPlus` that concern variation, such as `variation`, `mix` and `screening`,
    apply to this proposer.
    """

    floor: float = settings.probability(0.2)

    def init(self, context: Context) -> Success:
        return Success(
            portfolio.first_credit(), jnp.zeros_like(context.population.violation), jnp.int32(0)
        )

    def ask(self, context: Context, state: Success, key: Array) -> Array:
        plus, run, plan = context._algorithm, context._state, _plan(context, state, key)
        breed = functools.partial(_breed, context, plan)
        bases = ops.take(plan.X, plan.bases[: context.count])
        if run.memory is None or not plus.screening:
            return breed(key, bases)
        seen = screening.evaluations_seen(context._setup, plus.size + state.turns * context.count)
        model = Surrogate.fit(run.memory, seen, context.space)
        judge = screening.Judge(model, run.archive, run.ideal, context.space)
        return screening.screened(key, breed, bases, plus.screening, judge)

    def tell(self, context: Context, state: Success, feedback: Feedback, key: Array) -> Success:
        plan, children, size = _plan(context, state, key), feedback.children, len(state.utility)
        bases, operators = plan.bases[: context.count], plan.operators[: context.count]
        steps, changes = children.X - ops.take(plan.X, bases), children.F - ops.take(plan.F, bases)
        rewards = portfolio.rewards(feedback.gain, steps, changes, context.space)
        gains = cell_gains(feedback.gain, feedback.cell, size)
        reached = mark(feedback.cell, feedback.archived, size)
        gains = jnp.where(reached, gains, UNARCHIVED_GAIN * gains)
        return Success(
            portfolio.updated_credit(state.credit, operators, rewards),
            state.utility + UTILITY_RATE * (gains - state.utility),
            state.turns + 1,
        )


def _plan(context: Context, success: Success, key: Array) -> Mating:
    plus, run, size = context._algorithm, context._state, len(success.utility)
    period = 2 if plus.aspiration is None else 10  # the population then only measures the front
    from_archive = _archive_may_breed(context) & (success.turns % period > 0)
    X, F, violation, cell = (
        jnp.where(from_archive, archived, member)
        for archived, member in zip(
            (*run.archive, run.cells[1]), (*run.population, run.cells[0]), strict=True
        )
    )
    if context.count < size:  # only the first rows are bred, so they should be good
        bases = favoured_members(key, -ops.strength_fitness(F, violation), 1.0)
        bases = ops.take(bases, ops.random_members(key, size, size))
    else:
        focus = jnp.where(run.archive_full, plus.focus, 0)
        bases = favoured_members(key, ops.take(success.utility, cell), focus)
    operators = portfolio.choose_operators(key, success.credit, size)
    if not plus._mixes:
        operators = jnp.full_like(operators, portfolio.LOCAL_DE)
    return Mating(X, F, violation, cell, bases, operators)


def _archive_may_breed(context: Context) -> Array:
    """Whether the archive may supply parents.

    Until it is full it covers little of the front, and breeding from it would lose the rest.
    """
    run = context._state
    due = run.archive_full
    if run.relaxed is not None:  # the archive alone puts feasible points first
        due |= (~run.population.feasible & ~run.population.failed).any()
    return due & context._algorithm.archive


def _breed(context: Context, plan: Mating, key: Array, X: Array) -> Array:
    """One child from each row of X. The rows are the bases, or candidates bred from them."""
    plus, setup, run = context._algorithm, context._setup, context._state
    bases, operators, local = plan.bases, plan.operators, plus.locality
    locality = portfolio.per_child(operators, (1 if plus._mixes else local, 0, local, local), X)
    neighbors = plus._neighbors(len(run.ideal))
    first, second = ops.cell_donors(key, plan.cell, setup.subproblems, neighbors, locality, bases)
    if plus.variation is None:
        late = run.generation >= CONTRACTION_START
        drawn = Draws.named(key, "contracting").chance(bases.shape, plus.contraction)
        second = jnp.where(late & (operators == portfolio.LOCAL_DE) & drawn, bases, second)
    bases, first, second, operators = (
        column[: len(X)] for column in (bases, first, second, operators)
    )
    secants = None
    if setup.relaxed:  # only an evaluated base has a known violation
        secants = relaxation.secants(key, *(ops.take(plan.violation, i) for i in (bases, first)))
        secants = jnp.where((ops.take(plan.X, bases) == X).all(axis=1), secants, 0)
    mix = portfolio.Mix(operators, plus._mutation(bounded=False), plus.jump_rate, secants)
    rows = [X, ops.take(plan.X, first), ops.take(plan.X, second)]
    return plus.vary(setup, key, rows, default=mix)
