"""The objective compiles alone, and the fused program makes the very same run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import EVERY_ALGORITHM, SIZE, assert_same, solve, variant
from jaxsas import operators as ops
from jaxsas.run.loop import grouping
from jaxsas.run.programs import compiler

pytestmark = pytest.mark.xdist_group("NSGA2")
IN_TWO_FORMS = [kind for kind in EVERY_ALGORITHM if not kind().traits.loop_bound]


def in_both_forms(problem, algorithm, monkeypatch, **options):
    results = []
    for steps in (np.inf, 0):
        monkeypatch.setattr(grouping, "FUSED_STEPS", steps)
        results.append(solve(problem, algorithm, **{"evaluations": 60 * SIZE} | options))
    return results


@pytest.mark.optimised
@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=() if k is jaxsas.NSGA2 else pytest.mark.slow) for k in IN_TWO_FORMS],
)
def test_a_seed_gives_the_same_run_in_both_forms(kind, monkeypatch):
    suite = [jaxsas.get_problem(name) for name in ("zdt1", "uf1")]
    algorithm = kind(40) if kind is jaxsas.SASPlus else kind  # large enough for all its proposers
    for plain, fused in zip(*in_both_forms(suite, algorithm, monkeypatch), strict=True):
        assert_same(plain, fused)


class Halves(jaxsas.NSGA2):
    batch_size = SIZE // 2  # so that a generation is two steps


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["cpu", "accelerator"])
def test_a_noisy_run_keeps_the_same_table_in_both_forms(kernels, monkeypatch):
    def noisy(x, key):
        noise = 0.01 * jax.random.normal(key, (3,))
        return jaxsas.Outcome(x * jnp.array([1, -1]) + noise[:2], noise[2] - x[0], extras={"n": 1})

    problem = jaxsas.Problem(noisy, [0, 0], [1, 1], stochastic=True)
    options = dict(keep_evaluations=True, kernels=kernels, evaluations=12 * SIZE)
    plain, fused = in_both_forms(problem, Halves, monkeypatch, **options)
    assert_same(plain, fused)
    assert plain.to_pandas("evaluated").equals(fused.to_pandas("evaluated"))


@pytest.fixture
def compiled(monkeypatch):
    """The names of the programs that are traced for the compiler."""
    names, lowered = [], compiler._lowered
    monkeypatch.setattr(
        compiler, "_lowered", lambda f, *a: names.append(compiler.name_of(f)) or lowered(f, *a)
    )
    return names


def test_an_edit_of_the_objective_compiles_the_objective_alone(compiled):
    for power in (2, 3):
        compiled.clear()
        problem = jaxsas.Problem(lambda x, p=power: [x[0], (1.234 - x[0]) ** p], [0, 0], [1, 1])
        solve(problem, jaxsas.NSGA2)
    assert compiled == ["evaluate"]


def by_sum(F, ideal, kept, candidates, size):
    return ops.fill_least(F.sum(axis=1), kept, candidates, size)


def test_a_users_algorithm_is_not_lowered_again(compiled, monkeypatch):
    first = solve(variant(), jaxsas.MOEADSAS(SIZE, fill=by_sum), evaluations=5 * SIZE)
    compiled.clear()
    monkeypatch.setattr(jax.stages.Lowered, "as_text", pytest.fail)
    assert_same(solve(variant(), jaxsas.MOEADSAS(SIZE, fill=by_sum), evaluations=5 * SIZE), first)
    assert (compiled, first.algorithm) == ([], "MOEA/D-SAS(by_sum)")


@pytest.mark.slow
def test_a_function_takes_the_place_of_abs():
    usual, given, other = (
        solve(variant(), jaxsas.MOEADSAS(SIZE, fill=fill), evaluations=4 * SIZE)
        for fill in ("angle", ops.abs_select, by_sum)
    )
    assert_same(given, usual)
    assert not np.array_equal(other.X, usual.X)
    with pytest.raises(ValueError, match="fill must return a mask of 40 booleans"):
        solve(variant(), jaxsas.MOEADSAS(SIZE, fill=lambda F, *_: F))


def test_the_bar_says_when_it_is_compiling(capsys, monkeypatch):
    from jaxsas.run import progress

    monkeypatch.setenv("FORCE_COLOR", "1")
    for compiling in (True, False):
        monkeypatch.setattr(compiler, "_under_way", {"a program"} if compiling else set())
        with progress.progress_bar(True, 3):
            pass
        assert ("3 runs, compiling" in capsys.readouterr().err) == compiling
