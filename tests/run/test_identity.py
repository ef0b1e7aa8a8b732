"""Any edit that changes a function's values is noticed, and a declared version costs nothing."""

import collections
import dataclasses
import enum
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsas
from examples import SIZE, in_python, solve
from jaxsas.core.traces import Trace

pytestmark = pytest.mark.xdist_group("MOEADDE")
BOX, FAST = dict(lower=[0, 0], upper=[1, 1]), jaxsas.MOEADDE


@dataclasses.dataclass(slots=True)
class Slotted:
    value: object


class Hiding:
    def __init__(self, value):
        self.value = value

    def __getstate__(self):
        return {}

    def get(self):
        return self.value()


def in_a_module(read):
    module = types.ModuleType("settings_of_a_user")
    module.read = read
    return lambda: module.read()


def by_a_computed_name(read):
    module = types.ModuleType("settings_of_a_user")
    module.read_1 = read
    return lambda number=1: getattr(module, f"read_{number}")()


def from_source(source):
    return lambda read: eval(source, {"read": read})


# Each takes a function that gives the constant, and holds that function in one more way.
HOLDERS = [
    lambda read: (lambda held: lambda: held[1]())([0, read]),
    lambda read: (lambda held: lambda: held["a"]["b"]())({"a": {"b": read}}),
    lambda read: (lambda held: lambda: held.value())(Slotted(read)),
    lambda read: (lambda held: lambda: held[0]())(collections.deque([read])),
    lambda read: (lambda held: lambda: held[0]())(np.array([read], object)),
    lambda read: (lambda held: lambda: held.a())(type("Settings", (), {"a": staticmethod(read)})),
    lambda read: Hiding(read).get,
    lambda read: functools.partial(lambda own: own(), read),
    lambda read: functools.wraps(read)(lambda: read()),
    lambda read: lambda own=read: own(),
    lambda read: lambda *, own=read: own(),
    in_a_module,
    by_a_computed_name,
    from_source("lambda: read()"),
    from_source("lambda: sum(read() for _ in range(1))"),
    from_source("lambda: globals()['re' + 'ad']()"),
]
# Each holds a whole number.
CONSTANTS = [
    lambda c: lambda: c,
    lambda c: eval(f"lambda: {c}"),
    lambda c: (lambda held: lambda: held)(np.int64(c)),
    lambda c: (lambda held: lambda: held[1])([0, c]),
    lambda c: (lambda held: lambda: held["a"][-1])({"a": np.r_[np.zeros(5000), c]}),
    lambda c: (lambda held: lambda: held[0])(jnp.array([c])),
    lambda c: (lambda held: lambda: held["a"][0])(pd.DataFrame({"a": [c], "b": ["x"]})),
    lambda c: (lambda held: lambda: max(held))({0, c}),
    lambda c: (lambda held: lambda: held.value)(enum.Enum("Grade", {"A": c}).A),
    lambda c: (lambda held: lambda: int(held))(str(c)),
]


def generated(seed, constant):
    rng = np.random.default_rng(seed)
    read = CONSTANTS[seed % len(CONSTANTS)](constant)
    for at in rng.integers(len(HOLDERS), size=rng.integers(4)):
        read = HOLDERS[at](read)
    return lambda x: x + read()


def test_an_edited_constant_changes_the_trace_wherever_it_is_held():
    def in_loop(fn):
        return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: fn(x), x)

    wrappers = (lambda fn: fn, in_loop, jax.jit, jax.checkpoint)
    for seed in range(40):
        first, again, edited = (
            Trace(wrappers[seed // 10](generated(seed, c)), np.zeros(2, np.float32)).digest
            for c in (3, 3, 4)
        )
        assert first == again != edited, seed


@pytest.mark.parametrize("seed", range(0, 300, 23))
def test_a_resumed_python_function_is_refused_if_its_constant_was_edited(seed, tmp_path):
    def run(constant):
        problem = jaxsas.Problem(generated(seed, constant), **BOX, traceable=False, name="P")
        return solve(problem, FAST, seeds=1, evaluations=2 * SIZE, checkpoint=tmp_path)

    assert (run(3).F == run(3).F).all()
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        run(4)


def test_a_file_whose_path_is_built_in_the_call_counts(tmp_path):
    problem = jaxsas.Problem(
        lambda x: x * float((tmp_path / f"table-{len(x)}").read_text()), **BOX, traceable=False
    )
    (tmp_path / "table-2").write_text("1")
    solve(problem, FAST, seeds=1, evaluations=SIZE, checkpoint=tmp_path)
    (tmp_path / "table-2").write_text("2")
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        solve(problem, FAST, seeds=1, checkpoint=tmp_path)


@pytest.mark.parametrize(("made", "probes"), [(20, 2), (120, 6), (400, 16)])
def test_python_without_a_version_is_probed_at_every_resumption(made, probes, tmp_path, caplog):
    solve(in_python(), FAST, seeds=1, evaluations=made + 19, checkpoint=tmp_path)
    used = jaxsas.load(tmp_path / "checkpoint.npz").evaluations[0]
    for _ in range(2):
        caplog.clear()
        solve(in_python(calls := []), FAST, seeds=1, evaluations=used, checkpoint=tmp_path)
        assert len(calls) == len(set(calls)) == probes
        assert "version=" in caplog.text


def test_a_version_is_trusted_and_another_is_refused(tmp_path, caplog):
    def calls_of(version):
        problem = in_python(calls := [], version=version)
        solve(problem, FAST, seeds=1, evaluations=SIZE, checkpoint=tmp_path)
        return len(calls)

    assert [calls_of(version) for version in (None, "1", "1")] == [SIZE, 2, 0]
    with pytest.raises(jaxsas.CheckpointMismatchError, match="of version '1', not '2'"):
        calls_of("2")
    assert not caplog.text


def test_a_version_counts_from_the_moment_that_a_lab_declares_it(tmp_path):
    def lab(version):
        problem = jaxsas.Problem(None, [0, 0], [1, 1], version=version)
        return jaxsas.AskTell(problem, FAST(SIZE), evaluations=100, checkpoint=tmp_path)

    for version in (None, "1"):
        opened = lab(version)
        X = opened.ask(1)
        opened.tell(X, X=X)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="of version '1', not '2'"):
        lab("2")


@pytest.mark.parametrize("traceable", [True, False])
def test_a_limit_that_only_the_front_is_near_cannot_be_moved(traceable, tmp_path):
    def run(limit, budget):
        problem = jaxsas.Problem(
            lambda x: [x[0], 1 - x[0] + x[1:].mean()],
            np.zeros(10),
            np.ones(10),
            constraints=lambda x: limit - x[1:].mean(),
            traceable=traceable,
        )
        return solve(problem, FAST, seeds=1, evaluations=budget, checkpoint=tmp_path)

    run(0.05, 600)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        run(0.15, 800)


def test_an_edit_that_no_stored_point_shows_is_refused_in_a_jax_function(tmp_path):
    def run(spike):
        problem = jaxsas.Problem(lambda x: jnp.where(x[0] == 0.123, spike, x), **BOX)
        return solve(problem, FAST, evaluations=SIZE, checkpoint=tmp_path)

    run(5.0)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="code or constants of problem"):
        run(6.0)


def test_an_edited_callback_is_run_and_its_checkpoint_refused(tmp_path):
    shift = [0]

    def fn(x):
        now = shift[0]
        return jax.pure_callback(lambda x: x + now, x, x, vmap_method="expand_dims")

    problem = jaxsas.Problem(fn, **BOX)
    before = solve(problem, FAST, evaluations=SIZE, checkpoint=tmp_path)
    shift[0] = 1
    np.testing.assert_allclose(solve(problem, FAST, evaluations=SIZE).F, before.F + 1)
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        solve(problem, FAST, evaluations=SIZE, checkpoint=tmp_path)


def test_a_function_that_never_repeats_itself_resumes_with_a_warning(tmp_path):
    draws = (np.random.default_rng(seed).random() for seed in range(10**6))
    problem = jaxsas.Problem(lambda x: x + next(draws), **BOX, traceable=False)
    solve(problem, FAST, evaluations=SIZE, checkpoint=tmp_path)
    with pytest.warns(jaxsas.ResultWarning, match="other values at each call"):
        assert solve(problem, FAST, evaluations=40, checkpoint=tmp_path).generations.min() == 1


@functools.partial(jax.tree_util.register_dataclass, data_fields=["a"], meta_fields=["shift"])
@dataclasses.dataclass
class Static:
    a: float
    shift: object


def test_static_parts_of_data_count_by_what_they_compute(tmp_path):
    def shifted(by):
        return Static(1.0, lambda x: x + by)

    first = jaxsas.Problem(lambda x, data: data.shift(x * data.a), **BOX, data=shifted(0))
    results = solve([first, first.with_data(shifted(5))], FAST, evaluations=SIZE)
    np.testing.assert_allclose(results[1].F, results[0].F + 5)
    for same in (first, first.with_data(shifted(0))):
        assert solve(same, FAST, evaluations=SIZE, checkpoint=tmp_path).status == ("ok", "ok")


def test_under_another_jax_a_function_is_probed(tmp_path, monkeypatch):
    def run(fn):
        return solve(jaxsas.Problem(fn, **BOX), FAST, evaluations=SIZE, checkpoint=tmp_path)

    before = run(lambda x: 2 * x)
    monkeypatch.setattr(jax, "__version__", "99")
    with pytest.raises(jaxsas.CheckpointMismatchError, match="gives other values"):
        run(lambda x: 3 * x)
    assert (run(lambda x: x + x).F == before.F).all()
