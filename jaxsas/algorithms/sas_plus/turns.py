"""Calling the proposer whose turn it is. On a CPU, the others' code does not run."""

import functools
from collections import OrderedDict
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import PyTree
from jaxsas.algorithms.sas_plus import schedule
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer
from jaxsas.algorithms.sas_plus.state import PlusState
from jaxsas.core.population import Population


def by_name(parts: Sequence[Proposer], states: Sequence[PyTree]) -> OrderedDict[str, PyTree]:
    """Each state under its proposer's class, and a number if that repeats. JAX sorts a `dict`."""
    names = [type(part).__name__ for part in parts]
    counts = [names[: at + 1].count(name) for at, name in enumerate(names)]
    return OrderedDict(
        (name if count == 1 else f"{name} {count}", state)
        for name, count, state in zip(names, counts, states, strict=True)
    )


def children(parts: Sequence[Proposer], context: Context, run: PlusState, key: Array) -> Array:
    lower = context.space.lower

    def ask(part: Proposer, state: PyTree) -> Array:
        X, expected = part.ask(context, state, key), (context.count, lower.shape[1])
        if isinstance(X, tuple):
            raise TypeError(
                f"ask of {type(part).__name__} must give one array; the next state comes from tell"
            )
        if jnp.shape(X) != expected:
            raise ValueError(
                f"ask of {type(part).__name__} must give shape {expected}, got {jnp.shape(X)}"
            )
        return jnp.asarray(X, lower.dtype)

    pairs = zip(parts, run.proposers.values(), strict=True)
    X = lax.switch(run.schedule.turn, [functools.partial(ask, *pair) for pair in pairs])
    return jnp.where(jnp.isnan(X), X, context.space.snap(X))  # NaN stays, so that it is counted


def competing(parts: Sequence[Proposer], turn: Array, children: Population) -> Population:
    """The children, marked as failed if their proposer keeps them out of selection."""
    if all(part.competes for part in parts):
        return children
    offered = jnp.array([part.competes for part in parts])[turn]
    return children._replace(violation=jnp.where(offered, children.violation, jnp.inf))


def after_turn(
    parts: Sequence[Proposer],
    context: Context,
    run: PlusState,
    feedback: Feedback,
    ideal: Array,
    key: Array,
    asked: Array | None,
) -> tuple[OrderedDict[str, PyTree], schedule.Schedule]:
    """The proposers' states, and the schedule. They stay as they are unless `asked`."""
    earlier = tuple(run.proposers.values())

    def tell(at: int) -> tuple[PyTree, ...]:
        before = earlier[at]
        after = parts[at].tell(context, before, feedback, key)
        if _form(after) != _form(before):
            raise TypeError(
                f"tell of {type(parts[at]).__name__} must return a state of the form that init "
                f"gave, {_form(before)}, got {_form(after)}"
            )
        return *earlier[:at], after, *earlier[at + 1 :]

    states = lax.switch(
        run.schedule.turn, [functools.partial(tell, at) for at in range(len(parts))]
    )
    order = run.schedule
    if len(parts) > 1:
        floors = [
            part.least_share(context, state) for part, state in zip(parts, states, strict=True)
        ]
        order = schedule.after_turn(
            order,
            feedback.children,
            feedback.archived,
            ideal,
            run.scale,
            run.generation,
            jnp.array(floors, jnp.float32),
        )
    after = by_name(parts, states), order
    if asked is None:
        return after
    return jax.tree.map(functools.partial(jnp.where, asked), after, (run.proposers, run.schedule))


def _form(state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", state)
