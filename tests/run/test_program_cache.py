"""Compiled code is reused across processes, and a bad cache costs a compilation at most."""

import collections
import os
import subprocess
import sys

import jax
import pytest
from jaxsas.files import program_cache

import jaxsas
from examples import assert_same, compilations, solve, variant
from jaxsas.core.space import Space
from jaxsas.run.programs import compiler

pytestmark = pytest.mark.xdist_group("program cache")


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """A call as a new process would make it. Gives its result, and whether it compiled."""
    monkeypatch.setenv("JAXSAS_CACHE", str(tmp_path))

    def call(problem=None):
        monkeypatch.setattr(compiler, "_kept", collections.OrderedDict())
        with compilations() as seen:
            result = solve(problem or variant(), jaxsas.MOEAD(7), evaluations=70)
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


def test_a_folder_that_cannot_be_written_is_no_error(afresh, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXSAS_CACHE", str(tmp_path / "file" / "cache"))
    assert afresh()[0].status == ("ok", "ok")


def test_the_least_recently_used_entries_go_first(tmp_path, monkeypatch):
    compiled = jax.jit(lambda x: x + 1).lower(1.0).compile()
    paths = [tmp_path / f"{n}{program_cache.SUFFIX}" for n in range(11)]
    for age, path in enumerate(paths[:10]):
        program_cache.store(path, compiled)
        os.utime(path, (age, age))
    assert program_cache.load(paths[0], jax.devices()[0])(1.0) == 2
    monkeypatch.setattr(program_cache, "MAX_BYTES", 9.5 * paths[0].stat().st_size)
    (tmp_path / "other file").touch()
    program_cache.store(paths[10], compiled)
    assert set(tmp_path.iterdir()) == {paths[0], *paths[3:], tmp_path / "other file"}


@pytest.mark.parametrize(
    ("variable", "setting"),
    [
        ("off", {}),
        ("here", {"jax_enable_compilation_cache": False}),
        ("here", {"jax_compilation_cache_dir": "theirs"}),
    ],
)
def test_it_gives_way_to_the_users_settings(variable, setting, monkeypatch):
    monkeypatch.setenv("JAXSAS_CACHE", "here")
    device, values = jax.devices()[0], dict(jax.config.values)
    assert program_cache.entry("program", device).parent.name == "here"
    monkeypatch.setenv("JAXSAS_CACHE", variable)
    monkeypatch.setattr(type(jax.config), "values", values | setting)
    assert program_cache.entry("program", device) is None


def test_patched_code_does_not_reach_other_processes(afresh, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Space, "snap", lambda self, X: 0 * X + 0.5)
        assert (afresh()[0].X == 0.5).all()
    assert (afresh()[0].X != 0.5).all()


@pytest.mark.slow
def test_a_second_process_compiles_no_step_and_survives_a_call_to_lapack(tmp_path):
    script = """
import jax, jaxsas
names = []
def listen(*_, fun_name="", **__): names.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
problem = jaxsas.get_problem("zdt1")
jaxsas.minimize(problem, jaxsas.MOEAD(6), evaluations=18)
print(any("advance" in name for name in names))
print(jaxsas.minimize(problem, jaxsas.NSGA3(6), evaluations=18).F.sum())
"""
    options = dict(env={**os.environ, "JAXSAS_CACHE": str(tmp_path)}, text=True)
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], **options).split() for _ in range(2)
    )
    assert (first[0], second) == ("True", ["False", first[1]])
