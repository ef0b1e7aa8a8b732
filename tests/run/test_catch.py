"""A call that raises what `catch=` lists is a failed point, and its message is kept."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxsas
from examples import SIZE, assert_same, solve

pytestmark = pytest.mark.xdist_group("NSGA2")
MESSAGE = "ArithmeticError: no mesh"


def meshed(x):
    if (x[..., 0] > 0.8).any():
        raise ArithmeticError("no mesh")
    F = np.stack([x[..., 0], 1 - x[..., 0] + x[..., 1]], axis=-1)
    return jaxsas.Outcome(F, 0.1 - x[..., 0], extras={"error": x[..., 1]})


def run(fn=meshed, checkpoint=None, **options):
    problem = jaxsas.Problem(fn, [0, 0], [1, 1], traceable=False, **options)
    call = dict(evaluations=5 * SIZE, keep_evaluations=True, checkpoint=checkpoint)
    return solve(problem, jaxsas.NSGA2, **call)


@pytest.mark.parametrize("way", ["plain", "vectorized", "executor and timeout"])
def test_it_counts_as_a_call_that_gave_nan(way, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        options = {"plain": {}, "vectorized": {"vectorized": True}}
        result = run(catch=ArithmeticError, **options.get(way, {"executor": pool, "timeout": 600}))
    assert_same(result, run(lambda x: np.nan if x[0] > 0.8 else meshed(x)))
    log = result.evaluated(1)
    assert log.extras["exception"].tolist() == [MESSAGE * bool(a > 0.8) for a in log.X[:, 0]]
    result.save(tmp_path / "r.npz")
    counts = tuple({MESSAGE: count} for count in result.failed_evaluations)
    assert jaxsas.load(tmp_path / "r.npz").exceptions == counts
    assert f"{result.failed_evaluations.sum()} raised {MESSAGE}" in result.summary()


def test_a_run_that_a_design_keeps_stopping_resumes_once_that_is_caught(tmp_path):
    for catch in ((), KeyError):
        with pytest.raises(ArithmeticError):
            run(checkpoint=tmp_path, catch=catch)
    whole = run(catch=(KeyError, ArithmeticError))
    for _ in range(2):
        assert_same(resumed := run(checkpoint=tmp_path, catch=ArithmeticError), whole)
        assert resumed.exceptions == whole.exceptions


def test_a_function_that_always_raises_is_warned_of_with_its_message():
    with pytest.warns(jaxsas.ResultWarning, match="Every evaluation failed.*raised KeyError: 'k'"):
        run(lambda x: {}["k"], catch=KeyError)


def test_our_own_complaints_are_never_caught():
    with pytest.raises(TypeError, match="must return numbers"):
        run(lambda x: None, catch=Exception)
    with pytest.raises(ValueError, match="two or more objectives"):
        run(lambda x: 1.0, catch=Exception)
    for wrong in (KeyboardInterrupt, "ValueError", [ValueError()]):
        with pytest.raises(TypeError, match="catch must hold subclasses of Exception"):
            run(catch=wrong)
    with pytest.raises(ValueError, match="catch needs traceable=False"):
        jaxsas.Problem(lambda x: x, [0, 0], [1, 1], catch=ValueError)
