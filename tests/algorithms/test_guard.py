"""The result keeps the ends of the front, and needless outliers stay out."""

import generated
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas.operators import Population
from jaxsas.operators.front_survey import END_TOLERANCE, survey
from jaxsas.proposers import Breeding


def assert_keeps_its_ends(front, evaluated):
    """Within 0.5% of the range of the returned front, which is the narrowest reading of it."""
    best = evaluated.F[evaluated.violation == 0].min(axis=0).astype(float)
    shortfall, allowed = front.min(axis=0) - best, 0.005 * np.ptp(front.astype(float), axis=0)
    assert (shortfall <= allowed).all(), (shortfall, allowed)


def steep_leg(x):
    a, b = x
    return jnp.array([1 + a + b, 1e5 * jnp.maximum(0, 10 - a) + 1 / (1 + a)])


@pytest.mark.slow
@pytest.mark.parametrize(("evaluations", "widest_gap"), [(300, 0.25), (3000, 0.15)])
def test_a_steep_leg_is_returned_whole(evaluations, widest_gap):
    problem = jaxsas.Problem(steep_leg, [0, 0], [200, 1])
    options, gaps = {"evaluations": evaluations, "seeds": 40}, []
    result = jaxsas.minimize(problem, keep_evaluations=True, **options)
    for seed in range(40):
        front = result.front(seed)[1]
        assert_keeps_its_ends(front, result.evaluated(seed))
        gaps.append(np.diff(np.sort([0, *front[:, 1], 1e6])).max() / 1e6)
    assert np.mean(np.less(gaps, widest_gap)) >= 0.8, np.sort(gaps)  # a lost leg leaves a gap of 1
    rival = jaxsas.minimize(problem, jaxsas.NSGA2(result.F.shape[1]), **options)
    ours, theirs = (r.score([221, 1.1e6], "hypervolume").mean() for r in (result, rival))
    assert ours > 0.999 * theirs  # without the leg it is 0.98


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("n_obj", [2, 3])
def test_generated_fronts_keep_their_ends(n_obj, constrained):
    problems = [
        generated.rough(seed, kind, n_obj, constrained=constrained)
        for kind in generated.ROUGH_KINDS
        for seed in range(10)
    ]
    algorithm = jaxsas.SASPlus(20)
    for result in jaxsas.minimize(problems, algorithm, evaluations=2000, keep_evaluations=True):
        assert_keeps_its_ends(result.front(0)[1], result.evaluated(0))


@jax.jit
def surveyed(f):
    columns, everyone = (f - f.min(axis=0, keepdims=True)).T, jnp.ones(len(f), bool)
    return survey(columns, everyone, 20, jnp.zeros(len(columns), bool), END_TOLERANCE)


def test_a_true_tail_stays_and_an_isolated_outlier_goes_unless_its_gain_counts():
    mass = np.geomspace(1e-3, 1, 600)
    found = surveyed(np.vstack([np.column_stack([mass, 1e-9 / mass**3]), [3, 0]]))
    assert found.front.all()
    assert (found.inliers | found.pinned).tolist() == [True] * 600 + [False]
    np.testing.assert_allclose(found.extent, 1, rtol=2e-3)
    for gain in (0.004, 0.006):
        found = surveyed(np.vstack([np.column_stack([mass, gain + 1 - mass]), [1e9, 0]]))
        assert (found.inliers | found.pinned)[-1] == (gain > 0.005)
        assert found.extent[0] == pytest.approx(0.999)


def test_with_many_objectives_outliers_in_company_set_no_scale():
    rng = np.random.default_rng(0)
    front = 1 - np.vstack([np.eye(5), (1 - np.eye(5)) / 4, rng.dirichlet(np.ones(5), 60)])
    far = np.column_stack([np.linspace(40, 60, 40), 1 - 1.05 * rng.dirichlet(np.full(4, 0.5), 40)])
    found = surveyed(np.vstack([front, far]))
    assert found.front[len(front) :].sum() > 3  # so they have company
    assert found.inliers[: len(front)].all()
    assert found.extent.max() < 3


def test_a_leg_counts_towards_the_extent_and_a_penalty_does_not():
    line = np.linspace(0.1, 1, 10)
    leg = np.column_stack([1e7 * line, 1 - line]), [[0, 1]]
    penalised = np.column_stack([line, 1.1 - line]), [[1e30, 0], [0, 1e29], [0, 1e29]]
    assert surveyed(np.vstack(leg)).extent[0] == 1e7
    np.testing.assert_allclose(surveyed(np.vstack(penalised)).extent, [1, 1])


def members(*F, violation=0.0):
    F = jnp.array(F, float)
    return Population(F, F, jnp.broadcast_to(jnp.array(violation, float), len(F)))


@jax.jit
def after(first, *batches):
    """The result of a run of 20 members that is told these points."""
    algorithm = jaxsas.SASPlus(20, proposers=[Breeding()], mutation_rate=0.5)
    state = algorithm.init(SETUP, first)
    for batch in batches:
        state = algorithm.tell(SETUP, state, batch, jax.random.key(0))
    return algorithm.population(SETUP, state).F


SETUP = jaxsas.SASPlus(20).setup(jaxsas.get_problem("zdt1", n_var=2))
LINE = members(*np.linspace([0, 1000], [1000, 0], 20))


@pytest.mark.slow
def test_an_end_is_returned_only_where_it_is_needed():
    def returned(*ends, violation=0.0):
        children = members(*ends, violation=violation).pick(jnp.arange(20) % len(ends))
        return after(LINE, children).tolist()

    assert returned([-4, 1e6], [1e6, -4]) == LINE.F.tolist()
    assert returned([-6, 1e6], [1e6, -6], violation=1.0) == LINE.F.tolist()
    found = returned([-6, 1e6], [1e6, -4])
    assert ([-6, 1e6] in found, [1e6, -4] in found, [1000, 0] in found) == (True, False, True)
    # The first end dominates most of the line, and so narrows the range that the second is held to.
    found = returned([-6, 10], [1e6, -4])
    assert ([-6, 10] in found, [1e6, -4] in found) == (True, True)
    # An end that dominates a member is better than it, however small its gain.
    assert [990, -1] in returned([-4, 1e6], [990, -1])
    assert np.max(returned([-1e-3, 1e30])) == 1000
