"""SASPlus: SAS selection and an archive, fed by proposers that share the generations."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsas import operators as ops
from jaxsas.algorithms.base import Traits
from jaxsas.algorithms.sas_plus import (
    archive,
    relaxation,
    schedule,
    selection,
    turns,
)
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.options import PlusSettings
from jaxsas.algorithms.sas_plus.proposer import Proposer, check_proposers
from jaxsas.algorithms.sas_plus.retrials import Retrials
from jaxsas.algorithms.sas_plus.state import Archive, PlusState
from jaxsas.algorithms.sas_plus.usual_parts import check_fit, usual_parts
from jaxsas.algorithms.setup import Setup
from jaxsas.core import settings
from jaxsas.core.population import Population


@dataclass(frozen=True)
class SASPlus(PlusSettings):
    """The default: SAS selection and an archive, fed by proposers that take turns.

    It is meant to need no tuning.

    Args:
        pop_size: How many points are returned. By default it suits the budget. It grows, up to 200,
            to hold the points of `initial` that have no values. With a refinement it is 100.
        batch: How many children a generation makes. If that is more than `pop_size`, as many
            members search. By default `pop_size`, or if that is left out, what suits the budget.
            A stochastic problem and `aspiration` get no more than `pop_size` by default.
        proposers: A list of the parts that make the children, from `jaxsas.proposers` or your
            own. By default they suit the problem.
        aspiration: Points in objective space, in the problem's units and signs. The result
            covers the parts of the front that are nearest to them.
        screening: How many candidates a surrogate model compares for each child; 0 for no model.
            By default 0, unless `pop_size` is left out and evaluations are few. It helps most on
            smooth problems.
        scouts: How many points search along coordinates by themselves; 0 for none. By default
            3 to 30, where all variables are real numbers.
        weights: If they leave out an end of the front, they shape the result alone, and the
            population still covers the whole front, on which objectives are normalised.
        neighbors: By default 15 for two objectives and 20 otherwise.
        decomposition: By default Tchebycheff up to three objectives, and PBI above.
        locality: How often sparse DE and SBX, or a given `variation`, mate in the neighbourhood.
        variation: It makes all the children, unless `proposers` or `scouts` are given too.
    """

    label = "SASPlus"

    proposers: Any = settings.part(check_proposers)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposers is not None:
            check_fit(self, self.proposers.parts)

    def init(self, setup: Setup, population: Population, excess: Array | None = None) -> PlusState:
        ideal, scale = ops.ideal_point(population), ops.ranges(population)
        members = _padded(population, self._members)
        cell = ops.associate(ops.translate(members.F, ideal, self._units(scale)), setup.subproblems)
        state = PlusState(
            population=members,
            cell=cell,
            archive=Archive(members, cell, jnp.bool_(False)),
            collected=archive.first_collection(population, self._members),
            ideal=ideal,
            scale=scale,
            alpha=jnp.int32(0),
            generation=jnp.int32(0),
            schedule=schedule.first_schedule(len(self._parts(setup)), population, ideal, scale),
            proposers=OrderedDict(),
            relaxed=relaxation.first_penalty(population) if setup.relaxed else None,
        )
        context, parts = Context.of(self, setup, state, excess), self._parts(setup)
        learned = turns.by_name(parts, [part.init(context) for part in parts])
        return state._replace(proposers=jax.tree.map(jnp.asarray, learned))

    def ask(self, setup: Setup, state: PlusState, key: Array) -> Array:
        return turns.children(self._parts(setup), Context.of(self, setup, state), state, key)

    def unasked(self, note: None) -> Array:
        return jnp.bool_(False)

    def tell(
        self,
        setup: Setup,
        state: PlusState,
        children: Population,
        key: Array,
        asked: Array | None = None,
        excess: Array | None = None,
    ) -> PlusState:
        """`asked` is false if the children are not those of `ask`. No proposer then learns."""
        parts, size, count = self._parts(setup), self._members, len(children.X)
        context = Context.of(self, setup, state, excess)
        new = turns.competing(parts, state.schedule.turn, children)
        ideal = ops.ideal_point(new, state.ideal)
        pool = selection.placed(self, setup, state, _padded(new, size), ideal)
        chosen, alpha, survived, gains = selection.selected(self, setup, pool)
        population = pool.members.pick(chosen)
        collected, archived = archive.collect(state, new, ideal)
        archived &= survived[:count] | ~state.archive.full

        f, violation, cell = (a[size : size + count] for a in (pool.f, pool.violation, pool.cell))
        feedback = Feedback(children, f, violation, cell, archived, gains[:count])
        proposers, order = turns.after_turn(parts, context, state, feedback, ideal, key, asked)
        state = state._replace(
            population=population,
            cell=ops.take(pool.cell, chosen),
            collected=collected,
            ideal=ideal,
            alpha=alpha,
            generation=state.generation + 1,
            proposers=proposers,
            schedule=order,
            relaxed=state.relaxed and relaxation.updated_penalty(state.relaxed, population, new),
        )
        held, scale = ops.when(
            state.generation % self._period == 0,
            lambda _: archive.updated(self, setup, state),
            (state.archive, state.scale),
        )
        return state._replace(archive=held, scale=scale)

    def population(self, setup: Setup, state: PlusState) -> Population:
        members, context = archive.result(self, setup, state), Context.of(self, setup, state)
        for part, learned in zip(self._parts(setup), state.proposers.values(), strict=True):
            members = part.reported(context, learned, members)
        return members

    @property
    def traits(self) -> Traits:
        given = self.proposers.parts if self.proposers else ()
        retries = not given or any(isinstance(part, Retrials) for part in given)
        return super().traits._replace(averages_noise=retries, populations_held=34)

    def recall(self, setup: Setup, state: PlusState, earlier: Population) -> PlusState:
        parts, context = self._parts(setup), Context.of(self, setup, state)
        pairs = zip(parts, state.proposers.values(), strict=True)
        learned = [part.recall(context, before, earlier) for part, before in pairs]
        return state._replace(proposers=turns.by_name(parts, learned))

    def diagnostics(self, state: PlusState) -> dict[str, Array]:
        counts = zip(state.proposers, state.schedule.turns, strict=True)
        shares = {f"turns of {name}": count for name, count in counts if len(state.proposers) > 1}
        return {"alpha": state.alpha} | shares

    def _parts(self, setup: Setup) -> tuple[Proposer, ...]:
        return self.proposers.parts if self.proposers else usual_parts(self, setup)


def _padded(members: Population, size: int) -> Population:
    """The members, filled up to `size` with failed copies of them, which never survive."""
    count = len(members.X)
    if count == size:
        return members
    copies = members.pick(jnp.arange(size - count) % count)
    return members.join(copies._replace(violation=jnp.full_like(copies.violation, jnp.inf)))
