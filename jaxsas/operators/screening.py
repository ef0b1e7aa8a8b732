"""Choosing among many possible children by a surrogate, before any of them is paid for."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsas._kernels.geometry import largest
from jaxsas._kernels.population import Population, translate
from jaxsas._kernels.randomness import Draws
from jaxsas._kernels.space import PERMUTATION, Space
from jaxsas.operators.normalization import objective_scale
from jaxsas.operators.surrogate import Prediction, Surrogate

FRESH_ROUNDS = 3  # these vary the base; later ones vary the best candidate so far
MOST_VARIABLES = 50  # with more, a few hundred points teach the model too little
DOUBT = 0.1
VIOLATION_COST = 0.1  # in units of the lead


def can_model(space: Space) -> bool:
    ordered = space.kinds is None or not len(space.kinds.columns(PERMUTATION))
    return ordered and space.lower.shape[1] <= MOST_VARIABLES


def first_memory(population: Population) -> Population:
    """Room for the latest evaluations, newest first. Copies fill the places not yet used."""
    size = len(population.X)
    return population.pick(jnp.arange(256 if size < 80 else 512) % size)


def remembered(memory: Population, children: Population) -> Population:
    return jax.tree.map(lambda array: array[: len(memory.X)], children.join(memory))


def screened(
    key: Array,
    breed: Callable[[Array, Array], Array],
    bases: Array,
    rounds: int,
    model: Surrogate,
    archive: Population,
    ideal: Array,
    space: Space,
) -> Array:
    """For each base, the most promising of `rounds` candidates from `breed(key, bases)`."""
    origin, any_feasible = model.least[0, :-1], archive.feasible.any()
    scale = objective_scale(archive, ideal)
    held = translate(archive.F, origin, scale)
    earlier = jnp.tri(len(bases), k=-1, dtype=bool)
    draws = Draws.named(key, "screening")

    def promise(candidates: Prediction, chosen: Prediction) -> Array:
        """The lead over the archive and over earlier rows' choices, less the violation.

        Without the second lead, every row would aim at the same gap of the front.
        """
        f, others = (translate(own.F, origin, scale) for own in (candidates, chosen))
        lead = jnp.minimum(
            _lead(f, held, archive.feasible[None]), jnp.maximum(_lead(f, others, earlier), 0)
        )
        lead = jnp.minimum(lead, lead * jax.nn.sigmoid(-candidates.violation / DOUBT))
        broken = VIOLATION_COST * candidates.violation
        worth = jnp.where(any_feasible, lead - jnp.maximum(broken, 0), -broken)
        return jnp.where(candidates.known | jnp.isnan(worth), -jnp.inf, worth)

    def one_round(number: Array, best: tuple[Array, Prediction]) -> tuple[Array, Prediction]:
        X, chosen = best
        own_key = draws.bits((2,)) + number.astype(jnp.uint32)
        tried = space.snap(breed(own_key, jnp.where(number < FRESH_ROUNDS, bases, X)))
        candidates = model.predict(tried, space)
        better = promise(candidates, chosen) > promise(chosen, chosen)
        better = (number == 0) | better
        return jax.tree.map(
            lambda new, old: jnp.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, old),
            (tried, candidates),
            best,
        )

    nothing = Prediction(
        *(a[: len(bases)] for a in (archive.F, archive.violation, archive.feasible))
    )
    return lax.fori_loop(0, rounds, one_round, (bases, nothing))[0]


def _lead(f: Array, others: Array, among: Array) -> Array:
    """How much worse each column could get in all objectives until a marked other dominates it."""
    ahead = largest(theirs[None] - own[:, None] for own, theirs in zip(f, others, strict=True))
    return jnp.where(among, ahead, jnp.inf).min(axis=1)
