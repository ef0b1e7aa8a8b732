"""Compiled code is reused across processes, and a bad cache costs a compilation at most."""

import collections
import inspect
import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest
import releases

import jaxsas
from examples import assert_same, compilations, solve, variant
from jaxsas._backend import forms
from jaxsas.core.own_code import own_code
from jaxsas.core.space import Space
from jaxsas.run.loop import grouping
from jaxsas.run.plan import resources
from jaxsas.run.programs import cache, compiler, step

pytestmark = pytest.mark.xdist_group("program cache")


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """A call as a new process would make it. Gives its result, and whether it compiled."""
    monkeypatch.setenv("JAXSAS_CACHE", str(tmp_path))

    def call(problem=None, algorithm=None):
        monkeypatch.setattr(compiler, "_kept", collections.OrderedDict())
        with compilations() as seen:
            result = solve(problem or variant(), algorithm or jaxsas.MOEAD(7), evaluations=70)
        return result, bool(seen)

    return call


def test_programs_are_reused_and_damaged_ones_replaced(afresh, tmp_path):
    settings = dict(jax.config.values)
    (expected, _), (reused, compiled) = afresh(), afresh()
    assert (compiled, jax.config.values) == (False, settings)
    assert_same(reused, expected)
    for at, path in enumerate(tmp_path.iterdir()):
        raw = path.read_bytes()
        path.write_bytes([b"", raw[: len(raw) // 2], raw[:-500] + bytes(500)][at % 3])
    (mended, compiled), (_, again) = afresh(), afresh()
    assert (compiled, again) == (True, False)
    assert_same(mended, expected)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
def test_code_is_given_up_before_the_mappings_run_out(afresh, tmp_path, monkeypatch):
    expected, _ = afresh()
    held = [weakref.ref(future.result()) for future, _ in compiler._kept.values()]
    limit, used = tmp_path / "limit", len(resources.MAPPINGS.read_bytes().splitlines())
    monkeypatch.setattr(resources, "MOST_MAPPINGS", limit)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # later tests would trace again
    limit.write_text(str(int(used / 0.6)))
    assert_same(solve(variant(), jaxsas.MOEAD(7), evaluations=70), expected)
    solve(variant(), jaxsas.MOEAD(6), evaluations=6)
    assert held[0]() is None
    limit.write_text(str(used // 2))
    with pytest.raises(MemoryError, match="vm.max_map_count"):
        afresh()


def test_a_folder_that_cannot_be_written_is_no_error(afresh, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXSAS_CACHE", str(tmp_path / "file" / "cache"))
    assert afresh()[0].status == ("ok", "ok")


def test_a_program_that_xla_refuses_is_compiled_anew(afresh, monkeypatch):
    expected, _ = afresh()
    monkeypatch.setattr(cache.serialize_executable, "deserialize_and_load", lambda *_, **__: 1 / 0)
    found, compiled = afresh()
    assert compiled
    assert_same(found, expected)


def test_the_least_recently_used_entries_go_first(tmp_path, monkeypatch):
    compiled = jax.jit(lambda x: x + 1).lower(1.0).compile()
    paths = [tmp_path / f"{n}{cache.SUFFIX}" for n in range(11)]
    for age, path in enumerate(paths[:10]):
        cache.store(path, compiled, None)
        os.utime(path, (age, age))
    assert cache.load(paths[0], cache.read(paths[0])[0], jax.devices()[0])(1.0) == 2
    monkeypatch.setattr(cache, "MAX_BYTES", 9.5 * paths[0].stat().st_size)
    (tmp_path / "other file").touch()
    cache.store(paths[10], compiled, None)
    assert set(tmp_path.iterdir()) == {paths[0], *paths[3:], tmp_path / "other file"}


@pytest.mark.parametrize(
    ("variable", "setting"),
    [
        ("off", {}),
        ("here", {"jax_enable_compilation_cache": False}),
        ("here", {"jax_compilation_cache_dir": "theirs"}),
    ],
)
def test_it_gives_way_to_the_users_settings(variable, setting, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXSAS_CACHE", "here")
    device, values = jax.devices()[0], dict(jax.config.values)
    assert cache.entry("program", device).parent.name == "here"
    monkeypatch.setenv("JAXSAS_CACHE", variable)
    monkeypatch.setattr(type(jax.config), "values", values | setting)
    assert cache.entry("program", device) is None


def test_patched_code_neither_gets_old_programs_nor_reaches_other_processes(afresh, monkeypatch):
    expected, _ = afresh()
    with monkeypatch.context() as patch:
        patch.setattr(Space, "snap", lambda self, X: 0 * X + 0.5)
        assert (afresh()[0].X == 0.5).all()
    assert_same(afresh()[0], expected)


def edited(self, key, parents, space):
    return parents[0]


@pytest.mark.parametrize(
    "edit",
    [
        lambda patch: patch.setattr(jaxsas.SBX, "__call__", edited),
        lambda patch: patch.setattr(
            inspect.unwrap(jaxsas.DE.__call__), "__code__", edited.__code__
        ),
        lambda patch: patch.setattr(forms, "BLOCK_ENTRIES", 7),
        lambda patch: patch.setattr(jaxsas.NSGA2, "size", property(lambda self: 5), raising=False),
        lambda patch: patch.setattr(jaxsas.Population, "failed", property(lambda self: None)),
        lambda patch: patch.setattr(step, "step_key", edited),
    ],
)
def test_any_patch_of_our_code_is_noticed_and_its_undoing_too(edit, monkeypatch):
    with monkeypatch.context() as patch:
        edit(patch)
        assert not own_code.is_unpatched()
    assert own_code.is_unpatched()


@pytest.mark.slow
def test_another_version_or_other_bytes_compile_anew(afresh, monkeypatch, tmp_path_factory):
    package = shutil.copytree(jaxsas.__path__[0], tmp_path_factory.mktemp("copy") / "jaxsas")
    with open(package / "operators" / "variation.py", "a") as file:
        file.write("SBX.__call__ = DE.__call__\n")
    script = "from jaxsas.core.own_code import own_code; print(own_code.digest)"
    digests = [
        subprocess.check_output([sys.executable, "-c", script], cwd=folder, text=True).strip()
        for folder in (Path(jaxsas.__path__[0]).parent, package.parent)
    ]
    assert digests[0] == own_code.digest != digests[1]
    afresh()
    monkeypatch.setattr(own_code, "digest", digests[1])
    assert afresh()[1]


def test_a_function_is_known_by_what_it_does_with_as_many_points_as_it_gets(afresh):
    def problem(many, table):
        def fn(X):
            return X * 0 + (many if len(X) == 7 else 1) * table[: len(X)].max()

        return jaxsas.Problem(fn, [0, 0], [1, 1], vectorized=True)

    for many, table in ((1, np.ones(99)), (5, np.ones(99)), (1, np.r_[1, 1, 1, np.full(96, 3)])):
        assert afresh(problem(many, table), jaxsas.NSGA2(7))[0].F.max() == many * table.max()


def test_traces_that_differ_only_in_which_argument_they_use_are_told_apart():
    placement = compiler.Placement(jax.devices()[0], np.dtype("float32"), "cpu", 4)
    arguments = np.float32(1), np.float32(2)
    uses = (lambda a, b: -a, lambda a, b: -b)
    assert [compiler.compile_for(f, arguments, placement)(*arguments) for f in uses] == [-1, -2]


def test_a_users_algorithm_is_cached_too(afresh):
    (expected, _), (reused, compiled) = (afresh(algorithm=releases.Own(7)) for _ in range(2))
    assert not compiled
    assert_same(reused, expected)


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / f"program{cache.SUFFIX}"
    cache.store(path, jax.jit(lambda x: x + 1).lower(1.0).compile(), None)
    assert cache.read(path)
    return path


@pytest.mark.parametrize("fault", ["renamed", "linked", "writable", "foreign"])
def test_nothing_that_another_account_could_have_placed_is_unpickled(fault, stored, monkeypatch):
    if fault == "renamed":
        stored = stored.rename(stored.with_stem("other"))
    elif fault == "linked":
        (elsewhere := stored.parent / "elsewhere").mkdir()
        stored.symlink_to(stored.rename(elsewhere / stored.name))
    elif fault == "writable":
        stored.chmod(0o620)
    else:
        monkeypatch.setattr(os, "getuid", lambda: stored.stat().st_uid + 1)
    unpickled = []
    monkeypatch.setattr(cache.pickle, "loads", unpickled.append)
    assert (cache.read(stored), unpickled) == (None, [])


def test_a_shared_folder_gets_a_private_one_whatever_the_umask(afresh, tmp_path):
    tmp_path.chmod(0o775)
    before = os.umask(0)
    try:
        assert (afresh()[1], afresh()[1]) == (True, False)
    finally:
        os.umask(before)
    [own] = tmp_path.iterdir()
    assert {path.stat().st_mode & 0o777 for path in (own, *own.iterdir())} == {0o700, 0o600}
    own.chmod(0o777)
    assert cache.entry("program", jax.devices()[0]) is None


@pytest.mark.slow
def test_a_second_process_compiles_no_step_even_with_calls_to_lapack(tmp_path):
    script = """
import jax, jaxsas
names = []
def listen(*_, fun_name="", **__): names.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
problem = jaxsas.get_problem("zdt1")
print(jaxsas.minimize(problem, jaxsas.NSGA3(6), evaluations=18).F.sum())
print(any("tell" in name for name in names))
"""
    options = dict(env={**os.environ, "JAXSAS_CACHE": str(tmp_path)}, text=True)
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], **options).split() for _ in range(2)
    )
    assert (first[1], second) == ("True", [first[0], "False"])


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.slow
def test_an_array_that_a_function_closes_over_is_not_stored(
    jitted, fused, afresh, tmp_path, monkeypatch
):
    monkeypatch.setattr(grouping, "FUSED_STEPS", 0 if fused else np.inf)
    secret = np.random.default_rng(0).random(300, np.float32)

    def problem(table):
        def fn(x):
            return x + jax.numpy.abs(x[0] - table).min()

        return jaxsas.Problem(jax.jit(fn) if jitted else fn, [0, 0], [1, 1])

    afresh(problem(secret))
    assert not any(secret[:4].tobytes() in path.read_bytes() for path in tmp_path.iterdir())
    result, compiled = afresh(problem(secret + 5))
    assert (result.F.min() > 4, compiled) == (True, jitted)  # as an input, it needs no compilation
