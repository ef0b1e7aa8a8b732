"""The warning about a missing end of the front."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from jaxsas.results.concerns import warn_about

BEAM = jaxsas.Problem(
    lambda x: jnp.array([x[0] * x[1], 1 / (x[0] * x[1] ** 3)]), [1, 1], [50, 50], name="beam"
)
DIRECTED = jaxsas.MOEADDE(20, generational=True, decomposition="tchebycheff")
OPTIONS = dict(seeds=[4, 5, 6], evaluations=1000)


def test_a_study_names_the_cell():
    with pytest.warns(jaxsas.ResultWarning) as caught:
        jaxsas.compare({"mine": DIRECTED}, {"first": BEAM, "second": BEAM}, **OPTIONS)
    lost = [str(own.message) for own in caught if "an end of the front" in str(own.message)]
    assert [text.partition(":")[0] for text in lost] == ["mine on first", "mine on second"]
    assert {own.filename for own in caught} == {__file__}


def test_any_seed_is_seen_beside_other_concerns():
    with pytest.warns(jaxsas.ResultWarning):
        result = jaxsas.minimize(BEAM, DIRECTED, **OPTIONS)
    whole, cut = (np.geomspace([1, 1], [end, end**-3], 20) for end in (50, 3))
    violation = np.repeat([[0.0], [1.0], [0.0]], 20, axis=1)
    result = replace(result, F=np.array([whole, whole, cut]), violation=violation)
    first = {"X": np.ones((1, 2)), "F": whole[-1:], "violation": np.zeros(1)}
    with pytest.warns(jaxsas.ResultWarning) as caught:
        warn_about(result, BEAM, DIRECTED, first)
    infeasible, lost = (str(own.message) for own in caught)
    assert "1 of 3 runs" in infeasible
    assert "missing in 1 of 3 runs of MOEA/D-DE(generational), first in seed 6" in lost
