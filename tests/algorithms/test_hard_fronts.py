"""Fronts that the default must reach and cover, over several seeds."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from experiments.quality import generated

pytestmark = pytest.mark.slow


def test_a_search_that_leads_gets_the_turns_to_follow_a_curved_valley():
    result = jaxsas.minimize(generated.curved_valley(), seeds=30, evaluations=100_000, history=500)
    reached = result.score([1, 1], "hypervolume") > 0.9 * 0.5
    assert reached.mean() >= 0.4  # two seeds in three do, and none without the further turns
    turns = {name: counts[:, -1] for name, counts in result.history.diagnostics.items()}
    parts = [turns[f"turns of {name}"] for name in ("Breeding", "Scouts", "Covariance")]
    assert (sum(parts) == 999).all()


def test_far_points_do_not_take_over_a_degenerate_front_of_ten_objectives():
    problem = jaxsas.get_problem("maf6", n_obj=10)
    result = jaxsas.minimize(problem, jaxsas.SASPlus(250), seeds=8, evaluations=75_000)
    assert result.score(problem.pareto_front()).max() < 0.01  # a run that is taken over has 0.1


def test_a_decagon_is_not_crowded_at_its_centre():
    angles = np.arange(10) * np.pi / 5
    corners = np.column_stack([np.cos(angles), np.sin(angles)])

    def distances(x):
        return jnp.sqrt(((x[None, :2] - corners) ** 2).sum(axis=1) + (x[2:] ** 2).sum())

    result = jaxsas.minimize(jaxsas.Problem(distances, [-2] * 19, [2] * 19), evaluations=50_000)
    radius = np.sqrt(0.1 * 5 * np.sin(np.pi / 5) / np.pi)  # of a disc with a tenth of the area
    assert np.mean(np.linalg.norm(result.X[..., :2], axis=-1) < radius) < 0.35


def test_no_objective_of_a_convex_front_is_lost_to_an_early_edge():
    problem = jaxsas.get_problem("maf3", n_obj=10)
    result = jaxsas.minimize(problem, jaxsas.SASPlus(250), seeds=3, evaluations=190_000)
    assert np.median(result.score(problem.pareto_front())) < 0.2  # three objectives alone give 0.3


def test_a_plane_of_fifteen_objectives_is_covered_in_nearly_all_of_them():
    problem = jaxsas.get_problem("dtlz1", n_obj=15)
    result = jaxsas.minimize(problem, jaxsas.SASPlus(135), seeds=3, evaluations=150_000)
    assert np.median((result.F.max(axis=1) > 0.15).sum(axis=1)) >= 12  # a narrow scale gives 6
