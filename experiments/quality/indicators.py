"""The error and the cost of estimated hypervolume: `python -m experiments.quality.indicators`.

Times are CPU seconds of this process. Each part takes less than two minutes.
"""

import argparse
import contextlib
import io
import runpy
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import moocore
import numpy as np
from numpy.typing import NDArray

import jaxsas
from experiments.measuring import RESULTS, ROOT, Row, markdown, parse_with_parts, write_rows
from jaxsas.indicators.volume import USUAL_SAMPLES, samples_for

SMALL_SETS = [(3, 1000), (5, 500), (8, 40), (10, 24), (15, 12), (30, 12), (64, 12)]


def fronts(size: int, n_obj: int, seed: int = 0) -> dict[str, NDArray]:
    """Sets of several shapes in the unit cube."""
    rng = np.random.default_rng(seed)
    linear, along = rng.dirichlet(np.ones(n_obj), size), rng.random((size, 1))
    return {
        "linear": linear,
        "concave": np.sqrt(linear),
        "inverted": 1 - linear,
        "convex": 1 - np.sqrt(linear),
        "curve": np.where(np.arange(n_obj) % 2, along, 1 - along),
        "random": rng.random((size, n_obj)),
    }


def inclusion_exclusion(F: NDArray, point: NDArray) -> float:
    """The exact hypervolume of a few points, as a sum over all their subsets."""
    sides, signs = np.full((1, len(point)), np.inf), np.array([-1.0])
    for side in point - F:
        sides, signs = np.vstack([sides, np.minimum(sides, side)]), np.r_[signs, -signs]
    return float(sides[1:].prod(axis=1) @ signs[1:])


def error() -> Iterator[Row]:
    """Against the exact value, over three sets of each shape."""
    for n_obj, size in SMALL_SETS:
        point, errors = np.full(n_obj, 1.1), []
        for F in (F for seed in range(3) for F in fronts(size, n_obj, seed).values()):
            exact = (
                moocore.hypervolume(F, ref=point) if size > 12 else inclusion_exclusion(F, point)
            )
            errors.append(
                100 * abs(jaxsas.hypervolume(F, point, samples=USUAL_SAMPLES) / exact - 1)
            )
        own = {"median error, %": np.median(errors), "largest error, %": max(errors)}
        yield {"objectives": n_obj, "points": size, **own}


def cost() -> Iterator[Row]:
    """With the default number of samples. The error is against eight times as many."""
    for size in (275, 10_000):
        point, samples = np.full(10, 1.1), samples_for(size, 10) or 0
        for shape in ("concave", "inverted"):
            F = fronts(size, 10)[shape]
            finer = jaxsas.hypervolume(F, point, samples=8 * samples)
            value = jaxsas.hypervolume(F, point, samples=samples)  # this call compiles
            seconds = _timed(jaxsas.hypervolume, F, point, samples=samples)[1]
            own = {"seconds": seconds, "error, %": 100 * abs(value / finer - 1)}
            yield {"points": size, "front": shape, "samples": samples, **own}


def study() -> Iterator[Row]:
    """The call of `compare` in examples/many_objectives.py. Both times include compilation."""
    spent = {jaxsas.compare: 0.0, jaxsas.minimize: 0.0}

    def counting(function: Any) -> Callable[..., Any]:
        def counted(*arguments: Any, **options: Any) -> Any:
            value, seconds = _timed(function, *arguments, **options)
            spent[function] += seconds
            return value

        return counted

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch("jaxsas.compare", counting(jaxsas.compare)),
        mock.patch("jaxsas.study.compare.minimize", counting(jaxsas.minimize)),
    ):
        runpy.run_path(str(ROOT / "examples/many_objectives.py"))
    whole, runs = spent.values()
    yield {"runs": runs, "scoring": whole - runs}


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


PARTS = {"error": error, "cost": cost, "study": study}

if __name__ == "__main__":
    for name in parse_with_parts(argparse.ArgumentParser(description=__doc__), PARTS).parts:
        rows = list(PARTS[name]())
        write_rows(RESULTS / f"hypervolume-{name}.csv", rows)
        print(markdown(rows))
