"""One generation of MOEA/D-SAS against the plain form of the paper's selection."""

import jax
import jax.numpy as jnp
import numpy as np
import plain
from samples import sample

import jaxsas

SIZE = 24


def survivors_of(F, weights, **settings):
    """The rows of F that `tell` keeps, in its order, when the first half are the parents."""
    algorithm = jaxsas.MOEADSAS(weights=weights, **settings)
    setup = algorithm.setup(jaxsas.Problem(None, [0], [len(F)]), n_obj=F.shape[1])
    X, F = jnp.arange(len(F), dtype=jnp.float32)[:, None], jnp.asarray(F, jnp.float32)
    parents, children = (
        jaxsas.Population.from_values(X[half], F[half]) for half in (slice(SIZE), slice(SIZE, None))
    )

    def generation():
        return algorithm.tell(setup, algorithm.init(setup, parents), children, jax.random.key(0))

    state = jax.jit(generation)()
    return np.asarray(state.population.X[:, 0], int).tolist(), int(state.alpha)


def test_list_size_fixes_the_length_of_the_lists():
    F, W, _ = sample(0, "scattered", SIZE)
    short, adaptive = (
        plain.sas(F, W, F.min(axis=0), L, "exact", "tchebycheff")[:2] for L in (3, 2 * SIZE)
    )
    assert short[0] != adaptive[0]
    assert survivors_of(F, W, list_size=3) == short


def test_with_cells_the_survivors_go_front_by_front():
    F, W, _ = sample(0, "scattered", SIZE)
    kept, _ = survivors_of(F, W, association="cells")
    front = np.asarray(jaxsas.dbs_sort(F, W, F.min(axis=0), 2 * SIZE, association="cells"))
    assert kept != sorted(kept)
    assert kept == sorted(kept, key=lambda row: (front[row], row))
