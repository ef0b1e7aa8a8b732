"""Several devices, several processes, and what can be shown about a GPU without one."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from examples import EVERY_ALGORITHM, assert_same, line, solve, variant

import jaxsas
from jaxsas.runner import memory
from jaxsas.runner.backends import Method, _single, choose_backend
from jaxsas.runner.engine import Engine
from jaxsas.runner.jobs import Job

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
)
print("devices", jax.device_count(), "sum", sum(float(r.F.sum()) for r in results))
"""


def launch(*arguments, devices=1):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "GLOO_SOCKET_IFNAME": "lo"}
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


def cluster(path, fates):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return finish(*(launch(path, address, rank, fate) for rank, fate in enumerate(fates)))


def assert_single_device_results(path):
    suite = [jaxsas.get_problem(name, n_var=6) for name in ("zdt1", "zdt2")]
    expected = jaxsas.minimize(
        suite, jaxsas.MOEADSAS(12, association="cells"), seeds=5, evaluations=41 * 12
    )
    for pair in zip(jaxsas.load(path), expected, strict=True):
        assert_same(*pair)


@pytest.mark.xdist_group("devices")
def test_four_devices_give_the_single_device_results(tmp_path):
    [(output, code)] = finish(launch(tmp_path / "run.npz", devices=4))
    assert (code, "devices 4" in output) == (0, True), output
    assert_single_device_results(tmp_path / "run.npz")


@pytest.mark.xdist_group("devices")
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


def prepared(algorithm, kernels, n_obj=3):
    job = Job.check(
        jaxsas.get_problem("dtlz2", n_obj=n_obj), algorithm, [0], 10**6, None, np.dtype("float32")
    )
    engine = Engine(choose_backend(None, kernels))
    engine.prepare([job])
    X = np.zeros((algorithm.size, job.problem.n_var), np.float32)
    state = jax.eval_shape(
        lambda task: job.program.init(0, task, job.program.evaluate(0, task, X)), job.task
    )
    return engine, job, (job.task, state, np.uint32(0), *np.int32([0, 1, 1]))


@pytest.mark.parametrize(
    "algorithm",
    [
        *(kind(40) for kind in EVERY_ALGORITHM),
        jaxsas.MOEADSAS(40, association="cells", fill="niche"),
    ],
    ids=lambda a: a.name,
)
def test_lowers_for_cuda_without_callbacks_products_or_racing_scatters(algorithm):
    engine, job, arguments = prepared(algorithm, "accelerator")
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((4, *a.shape), a.dtype), arguments)
    function = engine.backend.compiled(Method(job.program, "advance"), engine.profile(job))
    module = function.trace(np.int32(0), batch).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in module
    assert "dot_general" not in module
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
def test_the_memory_estimate_covers_what_xla_allocates(algorithm):
    engine, job, arguments = prepared(algorithm, "cpu")
    function = _single(Method(job.program, "advance"), engine.backend._options(engine.profile(job)))
    used = function.lower(np.int32(0), *arguments).compile().memory_analysis()
    needed = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    assert needed < memory.working_bytes(job, 3) < 20 * needed
