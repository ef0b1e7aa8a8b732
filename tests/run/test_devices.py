"""Several devices, several processes, and what can be shown about a GPU without one."""

import collections
import os
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsas
from examples import EVERY_ALGORITHM, assert_same, line, solve, variant
from jaxsas.core.traces import shapes_of
from jaxsas.run.loop import grouping
from jaxsas.run.loop.batch import Stacking
from jaxsas.run.plan import resources
from jaxsas.run.plan.hardware import check_hardware
from jaxsas.run.plan.job import Job
from jaxsas.run.plan.runs import runs_of
from jaxsas.run.programs import compiler
from jaxsas.run.programs.placed import Placed, Workshop

STUDY = """
import os, signal, sys, jax
out, *cluster = sys.argv[1:]
if cluster:
    address, rank, fate = cluster
    jax.distributed.initialize(
        address, 2, int(rank), coordinator_bind_address=address,
        heartbeat_timeout_seconds=10, shutdown_timeout_seconds=10,
    )
import jaxsas
def watch(result):
    print("generation", result.generations[0], flush=True)
    if cluster and fate == "dies" and result.generations[0] == 20:
        os.kill(os.getpid(), signal.SIGKILL)
suite = [jaxsas.get_problem(name, n_var=6) for name in ("zdt1", "zdt2")]
results = jaxsas.minimize(
    suite, jaxsas.MOEADSAS(12, association="cells"), seeds=5, evaluations=41 * 12,
    checkpoint=out, checkpoint_every=0, callback=watch, callback_every=10,
    kernels=os.environ.get("KERNELS"), memory_limit=["9GB", "110kB"][jax.process_index()],
)
print("devices", jax.device_count(), "sum", sum(float(r.F.sum()) for r in results))
"""


def launch(*arguments, devices=1, **more):
    environment = {
        **os.environ,
        "JAX_NUM_CPU_DEVICES": str(devices),
        "GLOO_SOCKET_IFNAME": "lo",
        **more,
    }
    environment = {
        name: value for name, value in environment.items() if not name.lower().endswith("_proxy")
    }
    command = [sys.executable, "-c", STUDY, *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(*processes):
    try:
        return [(process.communicate(timeout=240)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def cluster(path, fates, **more):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return finish(*(launch(path, address, rank, fate, **more) for rank, fate in enumerate(fates)))


def assert_single_device_results(path, kernels=None):
    suite = [jaxsas.get_problem(name, n_var=6) for name in ("zdt1", "zdt2")]
    expected = jaxsas.minimize(
        suite,
        jaxsas.MOEADSAS(12, association="cells"),
        seeds=5,
        evaluations=41 * 12,
        kernels=kernels,
    )
    for pair in zip(jaxsas.load(path), expected, strict=True):
        assert_same(*pair)


@pytest.mark.xdist_group("devices")
@pytest.mark.slow
def test_two_processes_of_two_devices_and_unequal_memory_give_the_single_device_results(tmp_path):
    outcomes = cluster(tmp_path / "run.npz", ("lives", "lives"), devices=2, KERNELS="accelerator")
    assert [(code, "devices 4" in output) for output, code in outcomes] == [(0, True)] * 2, outcomes
    assert_single_device_results(tmp_path / "run.npz", "accelerator")


@pytest.mark.xdist_group("devices")
@pytest.mark.slow
def test_two_processes_fail_together_and_resume(tmp_path):
    (_, survivor), (_, victim) = cluster(tmp_path / "run.npz", ("lives", "dies"))
    assert survivor != 0
    assert victim == -9
    assert 10 <= jaxsas.load(tmp_path / "run.npz")[0].generations.min() <= 20
    outcomes = cluster(tmp_path / "run.npz", ("lives", "lives"))
    assert [code for _, code in outcomes] == [0, 0], outcomes
    assert len({re.search(r"devices 2 sum .*", output)[0] for output, _ in outcomes}) == 1
    assert "generation 10" not in outcomes[0][0]
    assert_single_device_results(tmp_path / "run.npz")


@pytest.mark.slow
def test_the_accelerator_path_runs_on_cpu_in_blocks():
    algorithm = jaxsas.MOEADSAS(20, association="cells")
    whole = solve(variant(least_a=0.5), algorithm, seeds=4, kernels="accelerator")
    assert whole.score(line(0.5)).max() < 0.02
    assert_same(
        solve(
            variant(least_a=0.5), algorithm, seeds=3, kernels="accelerator", memory_limit="250kB"
        ),
        whole,
        slice(3),
    )
    # Without ties to rounding, a few generations follow the CPU path.
    short = [
        solve(variant(), algorithm, seeds=4, kernels=k, evaluations=60).X
        for k in ("cpu", "accelerator")
    ]
    np.testing.assert_allclose(*short, atol=1e-5)


def planned(problems, algorithm, seeds, kernels, monkeypatch, limit=None, **options):
    """The batches of a call, and what each program was lowered from. Nothing is compiled."""
    requests = []

    def record(function, arguments, *_, **__):
        requests.append((function, shapes_of(arguments)))
        return compiler.Executable(None, jax.eval_shape(function, *arguments), False)

    monkeypatch.setattr(compiler, "compile_for", record)
    monkeypatch.setattr(compiler.Executable, "working_bytes", lambda self: 1)
    jobs = [Job(p, algorithm, seeds, 10**6, "float32", **options) for p in problems]
    hardware = check_hardware(None, kernels, limit)
    formed = grouping.form_batches(runs_of(jobs), Workshop(hardware))
    return formed, [request for request in requests if compiler.name_of(request[0]) == "advance"]


@pytest.mark.slow
@pytest.mark.parametrize("fused", [True, False])
def test_seeds_and_problems_are_one_batch_and_no_state_crosses(fused, monkeypatch):
    suite, algorithm = [jaxsas.get_problem(f"uf{i}") for i in range(1, 8)], jaxsas.MOEADSAS(12)
    calls, call, unstack = [], Placed.__call__, Stacking.unstack

    def watched(self, *arguments):
        if (name := compiler.name_of(self.function)) in ("advance", "tell"):
            calls.append((arguments[0], int(arguments[2]), int(arguments[2 + (name == "advance")])))
        return call(self, *arguments)

    monkeypatch.setattr(Placed, "__call__", watched)
    monkeypatch.setattr(Stacking, "unstack", lambda *a: calls.append("read") or unstack(*a))
    monkeypatch.setattr(grouping, "FUSED_STEPS", 0 if fused else np.inf)
    options = dict(evaluations=31 * 12, kernels="accelerator")
    results = jaxsas.minimize(suite, algorithm, seeds=30, **options)
    first_population, *chunks, final_report = calls
    assert (first_population, final_report, "read" in chunks) == ("read", "read", False)
    assert len(chunks) > 1
    assert [g for _, first, last in chunks for g in range(first, last + 1)] == [*range(1, 31)]
    for state, *_ in chunks:
        assert isinstance(state.population.X, jax.Array)
        assert state.population.X.shape == (7, 30, 12, 30)
        assert state.population.X.is_deleted() == fused  # it was donated
    for at, seed in ((0, 4), (4, 29)):
        alone = jaxsas.minimize(suite[at], algorithm, seeds=[seed], **options)
        assert_same(alone, results[at], slice(seed, seed + 1))


def test_a_batch_holds_shared_inputs_once_and_pads_nothing(monkeypatch):
    def weighted(x, table):
        return x * table.mean()

    first = jaxsas.Problem(weighted, [0, 0], [1, 1], data=np.ones(1000))
    family = [first, *(first.with_data(np.full(1000, n)) for n in (2.0, 3.0, 4.0, 5.0))]
    other = jaxsas.Problem(lambda x, table: x + table[0], [0, 0], [1, 2], data=np.ones(777))
    suite = [*family[:2], other, *family[2:]]
    [batch], [(_, ((search, inputs), state, *_))] = planned(
        suite, jaxsas.MOEADDE(20), 10, "accelerator", monkeypatch
    )
    assert (len(batch.runs), state.X.shape) == (60, (6, 10, 20, 2))
    assert [instance.data.shape for instance in inputs.instances] == [(5, 1000), (777,)]
    assert search.setup.subproblems.weights.shape == (2, 20)
    assert inputs.instances[0].space.upper.shape == (1, 2)


@pytest.mark.slow
def test_both_paths_evaluate_each_function_as_often_as_they_report():
    counts = collections.Counter()

    def problem(name):
        def fn(x):
            jax.debug.callback(lambda x: counts.update([name]), jax.lax.stop_gradient(x))
            return jnp.array([x[0], 1 - x[0] + x[1] ** 2])

        return jaxsas.Problem(fn, [0, 0], [1, 1])

    refinement = jaxsas.Refinement(optax.adam(0.01), steps=3, every=4, gradient_cost=1)
    for kernels in ("cpu", "accelerator"):
        counts.clear()
        options = dict(evaluations=150, refinement=refinement, kernels=kernels)
        results = solve([problem("a"), problem("b")], jaxsas.NSGA2(6), **options)
        jax.effects_barrier()
        assert results[0].gradient_evaluations.min() > 0
        assert counts == dict.fromkeys("ab", results[0].evaluations.sum())


@pytest.mark.slow
def test_runs_of_a_batch_stop_and_resume_apart(tmp_path):
    algorithm, suite = jaxsas.MOEADSAS(20, association="cells"), [variant(least_a=0.5)]
    options = dict(seeds=4, kernels="accelerator", stop=jaxsas.Target(0.03, "igd", line(0.5), 1))
    [whole] = solve(suite, algorithm, history=2, **options)
    assert (len(set(whole.generations)) > 1, set(whole.stop_reason)) == (True, {"target"})
    for budget in (whole.evaluations.min(), 2000):
        [resumed] = solve(
            suite, algorithm, evaluations=budget, history=2, checkpoint=tmp_path, **options
        )
    assert_same(resumed, whole)
    np.testing.assert_array_equal(resumed.history.F, whole.history.F)


@pytest.mark.parametrize(
    "algorithm",
    [
        *(kind(40) for kind in EVERY_ALGORITHM),
        jaxsas.MOEADSAS(40, association="cells", fill="niche"),
    ],
    ids=lambda a: a.name,
)
@pytest.mark.slow
def test_lowers_for_cuda_without_callbacks_products_or_racing_scatters(algorithm, monkeypatch):
    suite = [jaxsas.get_problem("dtlz2")]
    _, [(function, shapes)] = planned(suite, algorithm, 4, "accelerator", monkeypatch)
    module = jax.jit(function).trace(*shapes).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in module
    # A GPU rounds a product to three digits unless told not to. Only covariance needs products.
    products = [line for line in module.splitlines() if "dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not products or isinstance(algorithm, jaxsas.SASPlus)
    scatters = re.findall(
        r'"stablehlo\.scatter".*?unique_indices = (\w+).*?\^bb0[^\n]*\n([^\n]*)', module, re.DOTALL
    )
    for unique, combiner in scatters:
        assert unique == "true" or re.search(r"minimum|maximum|add.*tensor<i32>", combiner), (
            combiner
        )
    assert len(scatters) == module.count('"stablehlo.scatter"')
    assert ("top_k" in module) or not isinstance(algorithm, jaxsas.MOEADSAS)


@pytest.mark.parametrize(
    "algorithm", [jaxsas.MOEADSAS(3000), jaxsas.SASPlus(3000)], ids=lambda a: a.name
)
@pytest.mark.slow
def test_the_memory_estimate_covers_what_xla_allocates(algorithm):
    job = Job(jaxsas.get_problem("dtlz2"), algorithm, 1, 10**6, "float32")
    [batch] = grouping.form_batches(runs_of([job]), Workshop(check_hardware()))
    needed = batch.programs.working_bytes()
    assert needed < job.estimated_bytes() < 20 * needed


def test_the_estimate_counts_the_optimizers_state():
    problem = jaxsas.Problem(lambda x: x[:2], np.zeros(1000), np.ones(1000))
    plain, adam = (
        Job(
            problem, None, 1, None, "float32", refinement=jaxsas.Refinement(optimizer)
        ).estimated_bytes()
        for optimizer in (optax.sgd(0.1), optax.adam(0.1))
    )
    assert adam - plain >= 2 * 100 * 1000 * 4  # two moments for each variable of each member


@pytest.mark.parametrize("kernels", ["cpu", "accelerator"])
@pytest.mark.slow
def test_an_objectives_own_arrays_count_against_the_limit(kernels):
    def hungry(x):
        return x + jnp.sort(x[0] * jnp.sin(jnp.arange(20_000.0)))[0] ** 2

    problem, options = jaxsas.Problem(hungry, [0, 0], [1, 1]), dict(seeds=1, kernels=kernels)
    with pytest.raises(ValueError, match=r"one run needs about [\d.]+ MB.*memory_limit is 0.5 MB"):
        solve(problem, jaxsas.NSGA2(20), memory_limit="500kB", **options)


def test_a_users_products_are_exact_on_a_gpu_unless_they_ask_otherwise():
    def lowered(fn):
        functions = jaxsas.Problem(fn, [0, 0], [1, 1]).functions
        traced = jax.jit(lambda X: functions.traced(X, None)).trace(np.ones((4, 2), np.float32))
        return traced.lower(lowering_platforms=("cuda",)).as_text()

    assert "HIGHEST" in lowered(lambda x: jnp.ones((2, 2)) @ x)
    assert "HIGHEST" not in lowered(lambda x: jnp.dot(jnp.ones((2, 2)), x, precision="default"))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000000", "job/step/memory.max": "max"}),
        ("4:memory:/job\n2:cpu,cpuacct:/job", {"memory/memory.limit_in_bytes": "1000000"}),
    ],
)
def test_control_groups_limit_memory(membership, files, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "MEMBERSHIP", tmp_path / "membership")
    assert check_hardware().memory_limit == 800_000
