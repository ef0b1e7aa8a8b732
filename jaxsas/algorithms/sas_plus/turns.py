"""Calling the proposer whose turn it is. On a CPU, the others' code does not run."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas.algorithms.sas_plus import schedule
from jaxsas.algorithms.sas_plus.context import Context, Feedback
from jaxsas.algorithms.sas_plus.proposer import Proposer


def children(parts: Sequence[Proposer], context: Context, key: Array) -> Array:
    run, lower = context._state, context.space.lower

    def ask(part: Proposer, state: Any) -> Array:
        X, expected = part.ask(context, state, key), (context.count, lower.shape[1])
        if jnp.shape(X) != expected:
            raise ValueError(
                f"ask of {type(part).__name__} must give shape {expected}, got {jnp.shape(X)}"
            )
        return jnp.asarray(X, lower.dtype)

    asks = [functools.partial(ask, *own) for own in zip(parts, run.proposers, strict=True)]
    return context.space.snap(lax.switch(run.schedule.turn, asks))


def after_turn(
    parts: Sequence[Proposer], context: Context, feedback: Feedback, ideal: Array, key: Array
) -> tuple[tuple[Any, ...], schedule.Schedule]:
    """The proposers' states, and the schedule."""
    run = context._state

    def tell(at: int) -> tuple[Any, ...]:
        before = run.proposers[at]
        after = parts[at].tell(context, before, feedback, key)
        if _form(after) != _form(before):
            raise TypeError(
                f"tell of {type(parts[at]).__name__} must return a state of the form that init "
                f"gave, {_form(before)}, got {_form(after)}"
            )
        return *run.proposers[:at], after, *run.proposers[at + 1 :]

    states = lax.switch(
        run.schedule.turn, [functools.partial(tell, at) for at in range(len(parts))]
    )
    if len(parts) == 1:
        return states, run.schedule
    floors = [part.least_share(context, state) for part, state in zip(parts, states, strict=True)]
    least = jnp.array(floors, jnp.float32)
    return states, schedule.after_turn(
        run.schedule, feedback.children, feedback.archived, ideal, run.scale, run.generation, least
    )


def _form(state: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", state)
