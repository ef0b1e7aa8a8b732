"""On several devices, a call's only run shares out its evaluations."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsas
from examples import compilations
from jaxsas.run.programs import compiler


def noisy(x, key):
    f = jnp.array([x[0], 1 - x[0] + x[1]]) + 0.01 * jax.random.uniform(key, (2,))
    return jaxsas.Outcome(f, constraints=x[2:] - 0.8, extras={"left": x[0] < 0.5})


def marked(X):
    """Its second objective shows each point's place among those that its device got."""
    return jnp.stack([X[:, 0], 1 - X[:, 0] + 1e3 * jnp.arange(len(X), dtype=X.dtype)], axis=1)


def check_on_three_devices(checkpoint):
    def run(problem, generations=12, **options):
        options |= {"evaluations": 20 * generations, "kernels": "accelerator"}
        return jaxsas.minimize(problem, jaxsas.NSGA2(20), **options)

    first, *others = jax.devices()
    assert len(others) == 2
    shares = run(
        jaxsas.Problem(marked, [0], [1], vectorized=True), 3, keep_evaluations=True
    ).evaluated(0)
    assert (shares.F[:, 1] // 1e3).tolist() == [*range(7), *range(7), *range(6)] * 3

    for problem in (
        jaxsas.get_problem("zdt1", n_var=5),
        jaxsas.Problem(noisy, [0] * 3, [1] * 3, stochastic=True),
    ):
        alone = run(problem, devices=[first])
        path = f"{checkpoint}-{problem.n_var}.npz"
        run(problem, checkpoint=path, callback=lambda result: result.generations[0] == 4)
        shared = run(problem, checkpoint=path)
        for name in ("X", "F", "violation", "evaluations"):
            np.testing.assert_array_equal(getattr(shared, name), getattr(alone, name))

    compiler._kept.clear()  # as in a new process
    with compilations() as seen:
        again = run(problem)
    assert not seen
    np.testing.assert_array_equal(again.F, shared.F)


@pytest.mark.slow
def test_each_device_evaluates_a_share_and_the_run_is_the_same_and_is_cached(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-W", "error", __file__, str(tmp_path / "run")]
    subprocess.run(command, env=environment | {"JAX_PLATFORMS": "cpu"}, check=True)


if __name__ == "__main__":
    check_on_three_devices(sys.argv[1])
