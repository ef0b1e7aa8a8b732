"""Stable matching of subproblems and solutions (Gale and Shapley, 1962)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxsas._backend.arrays import materialize
from jaxsas._backend.keys import first_minimum, last_key, magnitude_key

NOBODY = 2**31 - 1


def stable_matching(
    preferences: Callable[[Array], tuple[Array, Array]], size: int, eligible: Array
) -> Array:
    """Each of `size` subproblems' partner, with subproblems proposing. Ties go to lower indices.

    `preferences(i)` gives two rows of non-negative values over the solutions, less being better:
    how i ranks each, and how each ranks i. At least `size` solutions must be eligible.

    A subproblem proposes straight to the best solution that would accept it. Those it skips
    would refuse it later too, so the outcome is that of deferred acceptance, without any sort.
    """

    def keys(suitor: Array) -> list[Array]:
        return [magnitude_key(jnp.fmin(row, jnp.inf)) for row in preferences(suitor)]

    never = last_key(keys(jnp.int32(0))[1])

    def propose(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        suitor, newcomer, holder, standard, partner = carry
        wish, appeal = materialize(keys(suitor))
        accepted = appeal <= jnp.where(suitor < holder, standard, standard - 1)
        choice = first_minimum(jnp.where(accepted, wish, last_key(wish)))[1]
        jilted, holder, standard = materialize((holder[choice], holder, standard))
        was_free = jilted == NOBODY
        return (
            jnp.where(was_free, newcomer, jilted),
            newcomer + was_free.astype(jnp.int32),
            lax.dynamic_update_index_in_dim(holder, suitor, choice, 0),
            lax.dynamic_update_index_in_dim(standard, appeal[choice], choice, 0),
            lax.dynamic_update_index_in_dim(partner, choice, suitor, 0),
        )

    holder = jnp.full(len(eligible), NOBODY, jnp.int32)
    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.int32(1),
        holder,
        jnp.where(eligible, never, -1),
        jnp.zeros(size, jnp.int32),
    )
    return lax.while_loop(lambda carry: carry[0] < size, propose, start)[-1]
