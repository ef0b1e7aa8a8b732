"""Different designs with equal objectives are listed on request."""

import itertools

import pytest

import jaxsas
from examples import solve

pytestmark = pytest.mark.xdist_group("NSGA2")


def test_18_designs_that_share_9_objective_vectors():
    variables = {"k": jaxsas.Integer(0, 8), "side": jaxsas.Choice(["left", "right", "both"])}

    def fn(design):
        return design["k"], 8 - design["k"] + (design["side"] == "both")

    problem = jaxsas.Problem(fn, variables=variables, traceable=False)
    result = solve(problem, jaxsas.NSGA2, keep_evaluations=True)
    expected = list(itertools.product(range(9), ["left", "right"]))
    for source in (result, result.evaluated(1)):
        assert len(source.designs()) == 9
        assert [tuple(own.values()) for own in source.designs(ties=True)] == expected
        assert source.front(ties=True)[1].tolist() == [[k, 8 - k] for k, _ in expected]
        assert [*map(tuple, source.to_pandas("ties")[["k", "side"]].values)] == expected
