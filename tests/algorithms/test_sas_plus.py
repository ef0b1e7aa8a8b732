import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest

import jaxsas
from jaxsas._backend.pareto import unbeaten
from jaxsas.algorithms.sas_plus import archive, effort, guard, portfolio
from jaxsas.algorithms.sas_plus.archive import drifted_scale
from jaxsas.algorithms.sas_plus.context import Feedback
from jaxsas.algorithms.sas_plus.selection import child_gains
from jaxsas.core.space import Space
from jaxsas.operators.subproblems import subproblems_of


@jax.jit
def select(F, W, cell):
    front = guard.guarded_front(F, jnp.ones(40, bool), jnp.zeros(3), 0.004)
    subproblems = subproblems_of(W, "tchebycheff", 3)
    fixed = dict(preferred=None, decomposition="tchebycheff", penalty=0.0, margin=0.0)
    return archive.archive_survivors(F, F, jnp.zeros(40), front, cell, subproblems, **fixed)


def test_dominance_by_sign_bits_equals_comparisons():
    F = np.random.default_rng(0).choice(
        np.array([-3e38, -1, -0.0, 0, 1e-20, 3e38], np.float32), (40, 4)
    )
    expected = [not any(plain.dominates(q, p) for q in F[10:]) for p in F[10:]]
    assert unbeaten(jnp.asarray(F.T), jnp.arange(40) >= 10).tolist() == [False] * 10 + expected


@pytest.mark.parametrize("noise", [0.02, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_archive_equals_its_description(seed, noise):
    rng = np.random.default_rng(seed)
    W, F = rng.dirichlet(np.ones(3), 20), rng.uniform(0.2, 1, (40, 3))
    F = (
        (F / F.sum(axis=1, keepdims=True) * rng.uniform(1, 1 + noise, (40, 1)))
        .astype(np.float32)
        .astype(float)
    )
    tilted = F + np.minimum(0.004 * F.sum(axis=1, keepdims=True), 0.3 * F).clip(max=0.005)
    front = [i for i in range(40) if not any(plain.dominates(q, tilted[i]) for q in tilted)]
    cell = plain.angles(F, W).argmin(axis=1)
    assert (len(front) > 20) == (noise < 1)
    if len(front) > 20:
        best = [min(front, key=lambda i: plain.scalarize(F[i], w, "tchebycheff")) for w in W]
        kept = {i for j, i in enumerate(best) if cell[i] in plain.cell_order(W, j)[:3]}
        points, expected = F / F[front].max(axis=0), list(kept)
        while len(expected) < 20:
            gaps = np.linalg.norm(points[front, None] - points[expected], axis=2).min(axis=1)
            expected.append(front[gaps.argmax()])
    else:
        expected = sorted(range(40), key=lambda i: (i not in front, F[i].sum()))[:20]
    got = select(F, W, cell)
    assert np.flatnonzero(got).tolist() == sorted(expected)


def test_gains_and_credit():
    g, cell = jnp.array([4.0, 2, 1, 1, 1.5, 0.5]), jnp.array([0, 0, 1, 0, 0, 2])
    gains = child_gains(g, cell, jnp.array([True, True, True]))
    assert gains.tolist() == [0.5, 0.25, 0]
    space = Space(jnp.zeros((1, 1)), jnp.full((1, 1), 2.0))
    changes = jnp.array([[-1, 0], [-1, -1], [-1, -1]])
    rewards = portfolio.rewards(gains, jnp.full((3, 1), 0.5), changes, space)
    assert rewards.tolist() == [0.25, 0.125, 0]
    sideways = portfolio.rewards(gains, jnp.full((3, 1), 0.5), changes.at[0, 1].set(1), space)
    np.testing.assert_allclose(sideways, [0.01, 0.125, 0], rtol=1e-6)
    credit = portfolio.updated_credit(jnp.zeros(4), jnp.array([3, 1, 1]), rewards)
    np.testing.assert_allclose(credit, [0, 0.001875, 0, 0.0075], atol=1e-9)
    key = jax.random.key(0)
    chosen = np.bincount(portfolio.choose_operators(key, credit, 20_000)) / 20_000
    np.testing.assert_allclose(
        chosen, portfolio.LEAST_SHARES + 0.7 * np.array([0, 1, 0, 16]) / 17, atol=0.01
    )


def test_effort_goes_to_the_cells_that_improve():
    gain, cell, archived = jnp.array([0.5, 0.25, 0.5]), jnp.array([0, 0, 2]), jnp.arange(3) < 1
    feedback = Feedback(None, None, None, cell, archived, gain)
    utility = effort.updated_utility(jnp.zeros(3), feedback)
    np.testing.assert_allclose(utility, 0.03 * np.array([0.25, 0, 0.05]), rtol=1e-6)
    for active, mean in ((True, 0.4 * 0.5 + 0.6 * 0.8), (False, 0.5)):
        bases = effort.favoured_members(jax.random.key(0), jnp.arange(5000.0), jnp.bool_(active))
        assert bases.mean() / 5000 == pytest.approx(mean, abs=0.01)


def test_a_bad_scale_is_corrected_at_once_only_on_a_full_front():
    f = jnp.array([[0, 1e6], [1.0, 0]])
    full, sparse = (drifted_scale(jnp.ones(2), f, jnp.ones(2, bool), size) for size in (4, 100))
    assert 1e6 / 20 < full[1] / full[0] < 1e6
    assert 1 < sparse[1] / sparse[0] < 10


@pytest.mark.slow
def test_the_default_covers_a_degenerate_front_almost_evenly():
    problem = jaxsas.get_problem("dtlz5")
    result = jaxsas.minimize(problem, seeds=4)
    assert (result.algorithm, result.F.shape) == ("SASPlus", (4, 100, 3))
    even = problem.pareto_front()[5::10]  # greedy spreading is within a factor 2 of this
    assert result.score(problem.pareto_front()).max() < 2 * jaxsas.igd(even, problem.pareto_front())
