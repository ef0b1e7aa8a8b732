"""A point for which `ask` gave NaN is a failure, and is never mistaken for the lower bounds."""

from dataclasses import dataclass

import jax.numpy as jnp
import pytest
import releases

import jaxsas
from examples import in_python
from jaxsas import proposers


@dataclass(frozen=True)
class Leaky(releases.Own):
    def ask(self, setup, state, key):
        return super().ask(setup, state, key).at[:3, 1].set(jnp.nan)


@dataclass(frozen=True)
class Blank(proposers.Proposer):
    def ask(self, context, state, key):
        return jnp.full((context.count, 2), jnp.nan)


@pytest.mark.parametrize("problem", [jaxsas.Problem(releases.line, **releases.BOX), in_python()])
def test_an_algorithms_nan_is_counted_and_named(problem):
    with pytest.warns(jaxsas.ResultWarning, match="Leaky asked for 24 points that held NaN"):
        result = jaxsas.minimize(problem, Leaky(20), seeds=2, evaluations=100)
    assert result.failed_evaluations.tolist() == [12, 12]


@pytest.mark.slow
def test_a_proposers_nan_is_counted_and_named():
    algorithm = jaxsas.SASPlus(20, proposers=[Blank()])
    problem = jaxsas.Problem(releases.line, **releases.BOX)
    with pytest.warns(jaxsas.ResultWarning, match="Blank asked for 80 points that held NaN"):
        result = jaxsas.minimize(problem, algorithm, seeds=1, evaluations=100)
    assert result.failed_evaluations.tolist() == [80]
    assert result.X.any(axis=2).all()
