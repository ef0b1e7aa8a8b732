"""Problems for the tests. P is f = (a, 1 - a + b), whose front is f1 + f2 = 1."""

import contextlib
import shutil
import signal

import format_1
import jax
import jax.numpy as jnp
import numpy as np

import jaxsas
from jaxsas.algorithms.catalogue import ALGORITHMS
from jaxsas.run.plan.initial import read_initial, with_constraints_computed

SIZE, BUDGET = 20, 2000
EVERY_ALGORITHM = list(ALGORITHMS.values())
PLAIN = dict(
    fails_above=2,
    fails_below=-1,
    failure=np.nan,
    stretch=1,
    offset=0,
    target=0,
    square=0,
    least_a=-1,
    unknown_above=2,
)


def objectives(x, d):
    a, b = x
    f = jnp.array(
        [a, d["stretch"] * (1 - a + jnp.where(d["square"] > 0, (b - d["target"]) ** 2, b))]
    )
    return jnp.where((a > d["fails_above"]) | (a < d["fails_below"]), d["failure"], f + d["offset"])


def limits(x, d):
    return jnp.where(x[0] > d["unknown_above"], jnp.nan, d["least_a"] - x[0])


def variant(lower=(0, 0), upper=(1, 1), *, maximize=None, integer=None, name="P", **changes):
    """P with changes that are only data, so that all variants share their compiled code."""
    data = {key: float(value) for key, value in {**PLAIN, **changes}.items()}
    return jaxsas.Problem(
        objectives,
        lower,
        upper,
        constraints=limits,
        data=data,
        maximize=maximize,
        integer=integer,
        name=name,
    )


def in_python(calls=None, fail_at=None, **options):
    calls = [] if calls is None else calls

    def simulate(x):
        calls.append(tuple(x))
        if len(calls) == fail_at:
            raise ZeroDivisionError("the simulator broke")
        a, b = float(x[0]), float(x[1])
        return np.array([a, 1 - a + b]) if a >= 0 else None

    return jaxsas.Problem(simulate, [0, 0], [1, 1], traceable=False, **options)


def solve(problem, algorithm, **options):
    algorithm = algorithm(SIZE) if isinstance(algorithm, type) else algorithm
    return jaxsas.minimize(problem, algorithm, **{"seeds": 2, "evaluations": BUDGET, **options})


def given_rows(initial, problem):
    """The table that `initial` becomes, if its values are trusted."""
    read = read_initial(initial, problem, 1, np.dtype(float))
    return with_constraints_computed(read, problem).tables[0] if read.trusted else None


def interrupt(process):
    """Press Ctrl-C and return what went to stderr. The process ends even if it takes no notice."""
    process.send_signal(signal.SIGINT)
    try:
        return process.communicate(timeout=120)[1]
    finally:
        process.kill()


def line(start=0.0, end=1.0):
    a = np.linspace(start, end, 101)
    return np.column_stack([a, 1 - a])


def assert_same(one, other, seeds=slice(None)):
    for name in ("X", "F", "violation", "evaluations", "failed_evaluations", "generations"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name)[seeds], name)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_resumes_format_1(name, folder):
    path = shutil.copy(format_1.FOLDER / f"{name}.npz", folder)
    stored, seen = jaxsas.load(path), []
    whole = format_1.call(name, 500, path)
    assert_same(whole, stored)
    extended = format_1.call(name, 3000, path, callback=seen.append)
    assert seen[0].generations.tolist() == (stored.generations + 1).tolist()
    assert extended.score(line(0.1)).max() < 0.06
