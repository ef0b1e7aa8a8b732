"""The proposer that breeds from the population and the archive."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.sas_plus import effort, portfolio, relaxation, screening
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.algorithms.sas_plus.surrogate import Surrogate
from jaxsas.core import settings
from jaxsas.core.population import Population

CONTESTANTS = 4  # for each place of a base, where a batch has fewer children than there are members


class Success(NamedTuple):
    credit: Array  # per operator
    turns: Array
    utility: Array | None  # per cell, under linear constraints; see `effort`
    memory: Population | None  # its latest children, where they are screened


class Mating(NamedTuple):
    """One generation's parents and their cells, and each child's base and operator."""

    X: Array
    F: Array
    violation: Array
    cell: Array
    bases: Array | None  # None if each member is the base of one child
    operators: Array
    children: int  # how many; `bases` and `operators` have a row for each member


@dataclass(frozen=True)
class Breeding(Proposer):
    """Children of members, by a mix of DE and SBX whose shares follow their success.

    The settings of `SASPlus` that concern variation, such as `variation` and `screening`, apply to
    this proposer.

    Args:
        mix: Use four operators. False uses DE alone.
        jump_rate: The share of children with one variable drawn afresh.
    """

    floor: float = settings.probability(0.2)
    mix: bool = settings.switch(True)
    jump_rate: float = settings.probability(0.03)

    def init(self, context: Context) -> Success:
        linear = context.space.kinds is not None and context.space.kinds.region is not None
        utility = jnp.zeros_like(context.population.violation) if linear else None
        memory = screening.first_memory(context.population) if context.algorithm.screening else None
        return Success(portfolio.first_credit(), jnp.int32(0), utility, memory)

    def recall(self, context: Context, state: Success, earlier: Population) -> Success:
        size = context.algorithm.size
        return state._replace(
            memory=state.memory and screening.with_earlier(state.memory, size, earlier)
        )

    def ask(self, context: Context, state: Success, key: Array) -> Array:
        plus, plan = context.algorithm, _plan(self, context, state, key)
        breed = functools.partial(_breed, self, context, plan)
        bases = _of_bases(plan, plan.X)
        if state.memory is None or not plus.screening:
            return breed(key, bases)
        seen = screening.evaluations_seen(context.setup, plus.size + state.turns * context.count)
        model = Surrogate.fit(state.memory, seen, context.space)
        judge = screening.Judge(model, context.archive, context.ideal, context.space)
        return screening.screened(key, breed, bases, plus.screening, judge)

    def tell(self, context: Context, state: Success, feedback: Feedback, key: Array) -> Success:
        plan, children = _plan(self, context, state, key), feedback.children
        steps, changes = children.X - _of_bases(plan, plan.X), children.F - _of_bases(plan, plan.F)
        rewards = portfolio.rewards(feedback.gain, steps, changes, context.space)
        credit = portfolio.updated_credit(state.credit, plan.operators[: context.count], rewards)
        utility = None if state.utility is None else effort.updated_utility(state.utility, feedback)
        # The searches' children lie far from those that the model must judge, so it sees none.
        memory = state.memory and screening.remembered(state.memory, children)
        return Success(credit, state.turns + 1, utility, memory)


def _mixes(breeding: Breeding, context: Context) -> bool:
    return breeding.mix and context.algorithm.variation is None


def _plan(breeding: Breeding, context: Context, success: Success, key: Array) -> Mating:
    size = len(context.population.X)
    period = 2 if context.algorithm.aspiration is None else 10  # the population then only measures
    from_archive = _archive_may_breed(context) & (success.turns % period > 0)
    X, F, violation, cell = (
        jnp.where(from_archive, archived, member)
        for member, archived in [
            *zip(context.population, context.archive, strict=True),
            context.cells,
        ]
    )
    bases = None
    if context.count < size:  # only a few are bred from, so they should be good
        drawn = ops.random_members(key, size, CONTESTANTS * size).reshape(CONTESTANTS, size)
        fitness = ops.take(ops.strength_fitness(F, violation), drawn)
        bases = jnp.take_along_axis(drawn, fitness.argmin(axis=0, keepdims=True), axis=0)[0]
    elif success.utility is not None:
        bases = effort.favoured_members(key, ops.take(success.utility, cell), context.archive_full)
    operators = portfolio.choose_operators(key, success.credit, size)
    if not _mixes(breeding, context):
        operators = jnp.full_like(operators, portfolio.LOCAL_DE)
    return Mating(X, F, violation, cell, bases, operators, context.count)


def _of_bases(plan: Mating, column: Array) -> Array:
    return column if plan.bases is None else ops.take(column, plan.bases[: plan.children])


def _archive_may_breed(context: Context) -> Array:
    """Whether the archive may supply parents.

    Until it is full it covers little of the front, and breeding from it would lose the rest.
    """
    population, due = context.population, context.archive_full
    if context.setup.relaxed:  # the archive alone puts feasible points first
        due |= (~population.feasible & ~population.failed).any()
    return due


def _breed(breeding: Breeding, context: Context, plan: Mating, key: Array, X: Array) -> Array:
    """One child from each row of X. The rows are the bases, or candidates bred from them."""
    plus, setup, mixes = context.algorithm, context.setup, _mixes(breeding, context)
    bases, operators, local = plan.bases, plan.operators, plus.locality
    locality = portfolio.per_child(operators, (1 if mixes else local, 0, local, local), X)
    neighbors = plus._neighbors(len(context.ideal))
    first, second = ops.cell_donors(
        key, plan.cell, setup.subproblems, neighbors, locality, bases, widen=False
    )
    first, second, operators = (column[: len(X)] for column in (first, second, operators))
    secants = None
    if setup.relaxed:  # only an evaluated base has a known violation
        violations = _of_bases(plan, plan.violation), ops.take(plan.violation, first)
        evaluated = (_of_bases(plan, plan.X) == X).all(axis=1)
        secants = jnp.where(evaluated, relaxation.secants(key, *violations), 0)
    mix = portfolio.Mix(operators, plus._mutation(bounded=False), breeding.jump_rate, secants)
    rows = [X, ops.take(plan.X, first), ops.take(plan.X, second)]
    return plus.vary(setup, key, rows, default=mix)
