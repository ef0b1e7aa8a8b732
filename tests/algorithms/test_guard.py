"""The outlier guard: the result keeps the ends of the front, and needless outliers stay out."""

import generated
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas.algorithms.sas_plus import archive
from jaxsas.operators import Population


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


def test_a_true_tail_stays_and_an_isolated_outlier_goes_unless_its_gain_counts():
    @jax.jit
    def kept(f, trade_off):
        front = guard.guarded_front(f, jnp.ones(len(f), bool), jnp.zeros(2), trade_off)
        return front, guard.without_strays(f, front, trade_off)

    mass = np.geomspace(1e-3, 1, 600)
    for trade_off, stays in [(5e-4, False), (0.0, True)]:
        f = np.vstack([np.column_stack([mass, 1e-9 / mass**3]), [3, 0]])
        front, shown = kept(f, trade_off)
        assert front.all()
        assert shown.tolist() == [True] * 600 + [stays]
    for gain in (0.004, 0.006):
        f = np.vstack([np.column_stack([mass, gain + 1 - mass]), [1e9, 0]])
        assert kept(f, 5e-4)[1][-1] == (gain > 0.005)


def test_with_many_objectives_a_far_point_pays_in_full_and_a_tiny_gain_sets_no_scale():
    f = np.vstack([0.1 + 0.9 * np.eye(5), [0.05, 60, 0.2, 0.2, 0.2], [0.2, 0.2, 0.0999, 1.5, 0.2]])
    everyone = jnp.ones(len(f), bool)
    front = guard.guarded_front(f, everyone, jnp.zeros(5), 5e-4)
    assert front[:6].tolist() == [True] * 5 + [False]
    assert guard.setting_the_scale(f, everyone, 5e-4).tolist() == [True] * 6 + [False]
    assert guard.guarded_front(f, everyone, jnp.zeros(5), 0.0).all()


def members(*F, violation=0.0):
    F = jnp.array(F, float)
    return Population(F, F, jnp.broadcast_to(jnp.array(violation, float), len(F)))


def test_the_best_in_each_objective_is_feasible_and_not_dominated():
    found = members([0, 9], [0, 5], [-1, -1], [7, 1], [3, 1], violation=[0, 0, 1, 0, 0])
    assert jax.jit(guard.best_in_each)(found, jnp.ones(2)).F.tolist() == [[0, 5], [3, 1]]


def test_an_end_is_put_back_only_where_it_is_needed():
    line = [[0, 1000], [400, 600], [600, 400], [1000, 0]]

    def returned(*ends, violation=0.0):
        ends = members(*ends, violation=violation)
        return jax.jit(guard.with_ends)(members(*line), jnp.ones(4, bool), ends).F.tolist()

    assert returned([-4, 1e6], [1e6, -4]) == line
    assert returned([-6, 1e6], [1e6, -6], violation=1.0) == line
    assert returned([-6, 1e6], [1e6, -4]) == [line[0], line[1], line[3], [-6, 1e6]]
    # The first end dominates most of the line, and so narrows the range that the second is held to.
    assert returned([-6, 10], [1e6, -4])[-2:] == [[-6, 10], [1e6, -4]]
    # An end that dominates a member is better than it, however small its gain.
    assert [990, -1] in returned([-4, 1e6], [990, -1])


def test_a_leg_counts_towards_the_scale_and_a_penalty_does_not():
    f = jnp.array([[1e7, 1e30, 1e30], [4e6, 1e30, 1e29], [1e6, 1e30, 1e29], [0.5, 0.5, 0.5]])
    found = archive.front_extent(f, jnp.ones(4, bool), jnp.ones(3))
    assert found.tolist() == [1e7, 0.5, 0.5]


def test_an_outlier_is_hidden_after_a_turn_that_added_nothing_to_the_archive():
    algorithm, problem = jaxsas.SASPlus(20, scouts=0), jaxsas.get_problem("zdt1", n_var=2)
    line = np.linspace(1e-3, 1, 19)
    found, setup = members(*zip(line, 1 - line, strict=True), [0, 1e30]), algorithm.setup(problem)

    @jax.jit
    def reported(found):
        state = algorithm.init(setup, found)
        return algorithm.population(setup, state._replace(archive_full=jnp.bool_(False))).F

    assert reported(found).max() == 1
