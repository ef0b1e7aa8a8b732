"""Fronts that are easy to get silently wrong: far ends, no conflict, penalties, preferences."""

import generated
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import KDTree

import jaxsas
from examples import variant

pytestmark = pytest.mark.xdist_group("search")
N_VAR = 10


def zoo(x, d):
    """Two-objective problems over the unit box, chosen by data so that they compile once."""
    b, h = 1 + (d["upper"] - 1) * x[:2]
    s, g = jnp.sum((10 * x - 5.3) ** 2), 1 + 9 * x[1:].mean()
    t = (x[0] - 0.3) ** 2 / 0.49
    k = jnp.round(30 * x[0])
    f = jnp.array(
        [
            [b * h, 1 / (b * h**3)],
            [s, d["slope"] * s + d["offset"]],
            [x[0], 1000 * g * (1 - jnp.sqrt(x[0] / g))],
            [t, 1 - jnp.sqrt(t) + 100 * jnp.sum((x[1:] - 0.5) ** 2)],
            [2**k, 2**-k],
        ]
    )[d["kind"].astype(int)]
    return jnp.where(((1e4 * x.sum()) % 1 < d["share"]) & (d["penalty"] != 0), d["penalty"], f)


def pair(kind, upper=1, slope=0, offset=0, share=0, penalty=(0, 0)):
    kind = ["cantilever", "sphere", "zdt1", "resistant", "catalogue"].index(kind)
    given = dict(kind=kind, upper=upper, slope=slope, offset=offset, share=share, penalty=penalty)
    data = {name: np.array(value, float) for name, value in given.items()}
    return jaxsas.Problem(zoo, np.zeros(N_VAR), np.ones(N_VAR), data=data)


@pytest.mark.parametrize("upper", [5, 10, 50, 1000])
@pytest.mark.slow
def test_a_cantilevers_front_reaches_both_ends(upper):
    result = jaxsas.minimize(pair("cantilever", upper), seeds=10)
    for seed in range(10):
        mass, deflection = result.front(seed)[1].T
        assert (mass.max() >= 0.95 * upper**2, deflection.max() >= 0.95) == (True, True)
        assert np.hypot(np.diff(mass) / upper**2, np.diff(deflection)).max() < 0.1


@pytest.mark.slow
def test_a_catalogue_of_sizes_over_nine_decades_is_found_whole():
    result = jaxsas.minimize(pair("catalogue"), seeds=4)
    assert [len(result.front(seed)[1]) for seed in range(4)] == [31] * 4


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "offset"), [(1, 0), (2, 1), (0, 0), (1000, -5)])
def test_objectives_that_do_not_conflict_converge(slope, offset):
    result = jaxsas.minimize(pair("sphere", slope=slope, offset=offset), seeds=4)
    assert result.F[:, :, 0].min(axis=1).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "share"),
    [((1e30, 1e30), 0.1), ((1e30, 0), 0.1), ((0, 3e38), 0.1), ((1e9, 1e9), 0.5)],
)
def test_scattered_penalties_cost_no_more_than_nan(penalty, share):
    problems = [pair("zdt1", share=share, penalty=p) for p in (penalty, (np.nan, np.nan))]
    penalised, failed = (
        r.score([1.1, 1100], "hypervolume") for r in jaxsas.minimize(problems, seeds=10)
    )
    assert penalised.min() > 0.995 * failed.mean()


def rounded_sphere(x):
    """In float32 cos(pi / 2) is below zero, so the farther a point, the better it seems."""
    c, s = jnp.cos(x[:2] * np.pi / 2), jnp.sin(x[:2] * np.pi / 2)
    return (1 + 10 * jnp.sum((x[2:] - 0.5) ** 2)) * jnp.array([c[0] * c[1], c[0] * s[1], s[0]])


def inner_simplex(x):
    """No bound marks the edges of its front, so they are never hit exactly."""
    u, v = jnp.sin(3 * x[:2] - 0.7) ** 2
    return (1 + 100 * jnp.sum((x[2:] - 0.5) ** 2)) * jnp.array([u * v, u * (1 - v), 1 - u])


@pytest.mark.slow
def test_dominance_resistant_outliers_stay_out():
    suite = [jaxsas.Problem(f, np.zeros(7), np.ones(7)) for f in (rounded_sphere, inner_simplex)]
    for result in [*jaxsas.minimize(suite, seeds=6), jaxsas.minimize(pair("resistant"), seeds=6)]:
        assert 0.97 < result.F.max(axis=1).min() <= result.F.max() < 1.2


@pytest.mark.slow
def test_outliers_between_parallel_lines_do_not_take_over_the_scale():
    problem = jaxsas.get_problem("maf9")  # at 0.8, nine points in ten are far outside the polygon
    result = jaxsas.minimize(problem, seeds=3, evaluations=50_000)
    assert np.median(result.score(problem.pareto_front())) < 0.3


@pytest.mark.parametrize(
    ("n_obj", "kind"),
    [*((2, kind) for kind in generated.KINDS[:4]), *((3, kind) for kind in generated.KINDS)],
)
@pytest.mark.slow
def test_generated_fronts_are_covered_from_end_to_end(n_obj, kind):
    problems, fronts = zip(
        *(generated.generate(seed, kind, n_obj) for seed in range(6)), strict=True
    )
    # An even cover by 100 points leaves gaps of 0.01 on a curve, and of up to 0.09 on a surface.
    tolerance = 0.05 if n_obj == 2 else 0.2
    for problem, front, result in zip(problems, fronts, jaxsas.minimize(problems), strict=True):
        F = generated.normalised(problem, result.front(0)[1])
        np.testing.assert_allclose(
            [F.min(axis=0), F.max(axis=0)],
            [front.min(axis=0), front.max(axis=0)],
            atol=tolerance / (n_obj - 1),
        )
        assert KDTree(F).query(front)[0].max() < tolerance


SHARES = np.linspace(0.2, 0.3, 20)
PREFERRED = np.column_stack([SHARES, 1 - SHARES])


@pytest.mark.parametrize("stretch", [1, 1000])
@pytest.mark.slow
def test_weights_select_their_part_of_the_front(stretch):
    result = jaxsas.minimize(variant(stretch=stretch), jaxsas.SASPlus(weights=PREFERRED), seeds=6)
    np.testing.assert_allclose(np.sort(result.F[:, :, 0]), [SHARES] * 6, atol=0.01)


@pytest.mark.parametrize("kind", [jaxsas.MOEADSAS, jaxsas.MOEADDE, jaxsas.MOEADSTM])
@pytest.mark.slow
def test_other_algorithms_hold_their_scale_and_say_that_it_is_a_guess(kind):
    algorithm = kind(weights=PREFERRED, normalize=True, decomposition="tchebycheff")
    with pytest.warns(jaxsas.ResultWarning, match="leave out an end.*add the axes"):
        result = jaxsas.minimize(variant(), algorithm, seeds=6, evaluations=4000)
    assert 0.15 < np.median(result.F[:, :, 0]) < 0.35


@pytest.mark.slow
def test_the_published_selection_says_what_it_cannot_do():
    suite = [pair("cantilever", 50), pair("sphere", slope=2, offset=1)]
    with pytest.warns(jaxsas.ResultWarning) as caught:
        jaxsas.minimize(suite, jaxsas.MOEADSAS(association="cells"), seeds=2)
    lost, stalled = (str(warning.message) for warning in caught)
    assert "an end of the front seems to be missing" in lost
    assert "the objectives seem not to conflict" in stalled
