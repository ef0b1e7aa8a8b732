"""The objective's programs: a JAX problem's functions, traced once and compiled by themselves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxsas._backend.arrays import PyTree, count_true, materialize
from jaxsas._backend.forms import using
from jaxsas.core import noise
from jaxsas.core.checks import text_digest
from jaxsas.core.population import Population
from jaxsas.core.rows import Values
from jaxsas.core.shapes import AnyArray
from jaxsas.core.space import Space
from jaxsas.core.traces import Trace, signature
from jaxsas.problems.problem import Problem
from jaxsas.run.plan.refinement import Refinement
from jaxsas.run.programs.compiler import SHARES
from jaxsas.run.programs.step import Axes, each_run

LONG_SUM = 1024  # terms; fewer, added one by one, err by a few units in the last place


class Instance(NamedTuple):
    """The inputs of a problem's functions. None of them is compiled in, or stored with the code."""

    space: Space
    signs: NDArray
    tolerance: NDArray
    data: PyTree
    arrays: dict[str, list[PyTree]]  # those that each trace closed over


class TracedFunctions:
    """A problem's functions for `count` points. Programs run these very traces."""

    def __init__(
        self, problem: Problem, data: PyTree, dtype: np.dtype, kernels: str, count: int
    ) -> None:
        self.stochastic, self.common_noise = problem.stochastic, problem.common_noise
        X = jax.ShapeDtypeStruct((count, problem.n_var), dtype)
        keys = jax.ShapeDtypeStruct((count, 2), np.uint32) if problem.stochastic else None
        with jax.enable_x64(dtype == np.float64), using(kernels):
            self._traces = {"values": Trace(problem.functions.traced, X, data, keys)}
            if problem.functions.repair is not None:
                self._traces["repair"] = Trace(problem.functions.mended, X, data)
            if problem.functions.repair is not None and problem.linear is not None:
                self._traces["linear"] = Trace(lambda X: problem.beyond_linear(X, jnp), X)
        traces = self._traces.values()
        self.arrays = {name: trace.arrays for name, trace in self._traces.items()}
        self.output: Values = self._traces["values"].output  # shapes
        self.calls_back = any(trace.callbacks for trace in traces)  # which no digest covers
        self.has_long_sums = any(trace.longest_sum > LONG_SUM for trace in traces)
        self.embeds_arrays = any(trace.embeds_arrays for trace in traces)

    @functools.cached_property
    def code(self) -> str:
        """Equal for functions that can share compiled code."""
        digests = [trace.code_digest for trace in self._traces.values()]
        unshared = id(self) if self.calls_back else None
        return text_digest((digests, self.common_noise, signature(self.output), unshared))

    @functools.cached_property
    def digest(self) -> str:
        """Of what the functions compute from the points and the data, callbacks aside."""
        digests = [trace.digest for trace in self._traces.values()]
        return text_digest((digests, signature(self.output)))

    def values(self, instance: Instance, X: Array, keys: Array | None) -> Values:
        return self._call("values", instance, X, instance.data, keys)

    def evaluate(
        self, instance: Instance, X: Array, keys: Array | None = None
    ) -> tuple[Population, Values]:
        """The repaired points with objectives to minimise, and the values behind those."""
        if "repair" in self._traces:
            X = instance.space.snap(self._call("repair", instance, X, instance.data), linear=False)
            X = materialize(X)  # so that the very same point is evaluated and stored
        values = materialize(self.values(instance, X, keys))
        excess = jnp.concatenate([values.G, jnp.abs(values.H) - instance.tolerance], axis=1)
        if "linear" in self._traces:
            excess = jnp.concatenate([excess, self._call("linear", instance, X)], axis=1)
        return Population.from_values(X, values.F * instance.signs[None], excess), values

    def descend(
        self, refinement: Refinement, instance: Instance, members: Population
    ) -> tuple[Population, Array]:
        """The members after gradient steps, and the number of failed evaluations."""
        return refinement.descend(lambda X: self.evaluate(instance, X)[0], instance.space, members)

    def _call(self, name: str, instance: Instance, *arguments: PyTree) -> PyTree:
        return self._traces[name].with_arrays(instance.arrays[name], *arguments)


class Problems(NamedTuple):
    """The inputs of an `Objective`."""

    instances: tuple[Instance, ...]  # one for each of its functions
    branch: NDArray | None = None  # for a single run, which of them is its own


class Evaluated(NamedTuple):
    """Points with their values. `told` and `kept` hold their details by name."""

    points: Population
    told: PyTree  # in the run's precision, if the algorithm's steps read them
    kept: PyTree  # as the function gave them, if they go into a table
    failures: AnyArray  # two counts: of all points that failed, and of the void ones among them


@dataclass(frozen=True, eq=False)
class Objective:
    """The functions of one or more problems. Without `job_counts`, it is for one run at a time."""

    functions: tuple[TracedFunctions, ...]
    tells_details: bool = False  # these two fill `told` and `kept` of what it evaluates
    keeps_details: bool = False
    job_counts: tuple[int, ...] = ()  # how many jobs of the batch have each of the functions
    axes: tuple[Axes, ...] = ()  # of each instance
    shares: int = 1  # how many devices make the same run, each evaluating a share of its points

    @jax.named_scope("evaluation")
    def evaluate(
        self,
        problems: Problems,
        X: Array,
        void: Array,
        seeds: Array,
        first: Array,
        generation: Array,
    ) -> Evaluated:
        """`first` is the number of the first evaluation, and `generation` its generation."""

        def one(functions: TracedFunctions, instance: Instance, per_run: PyTree) -> PyTree:
            X, seed = per_run
            count, share = len(X), -(-len(X) // self.shares)
            keys = None
            if functions.stochastic:
                common = functions.common_noise
                keys = noise.keys(seed, generation if common else first, count, common)
            if self.shares > 1:
                at = jnp.minimum(lax.axis_index(SHARES) * share + jnp.arange(share), count - 1)
                X, keys = jax.tree.map(lambda array: array[at], (X, keys))
            points, values = functions.evaluate(instance, X, keys)
            return points, values.details if self.tells_details or self.keeps_details else {}

        made = self._each_problem(one, problems, (X, seeds))
        if self.shares > 1:
            made = jax.tree.map(
                lambda a: lax.all_gather(a, SHARES, axis=2, tiled=True)[:, :, : X.shape[2]], made
            )
        points, details = made[0].failing(void), made[1]
        told = {name: c.astype(X.dtype) for name, c in details.items() if self.tells_details}
        failures = count_true(jnp.stack([points.failed, void], -2))
        return Evaluated(points, told, details if self.keeps_details else {}, failures)

    def refine(self, problems: Problems, members: Population, refinement: Refinement) -> Evaluated:
        def one(functions: TracedFunctions, instance: Instance, members: Population) -> PyTree:
            return functions.descend(refinement, instance, members)

        points, failed = self._each_problem(one, problems, members)
        return Evaluated(points, {}, {}, jnp.stack([failed, jnp.zeros_like(failed)], -1))

    def _each_problem(
        self, function: Callable[..., PyTree], problems: Problems, per_run: PyTree
    ) -> PyTree:
        """`function(functions, instance, per_run)`, where each problem sees its own runs only."""

        def branch(at: int, per_run: PyTree) -> PyTree:
            one, instance = functools.partial(function, self.functions[at]), problems.instances[at]
            if not self.job_counts:
                return one(instance, per_run)
            jobs = slice(sum(self.job_counts[:at]), sum(self.job_counts[: at + 1]))
            return each_run(one, self.axes[at], instance, jax.tree.map(lambda a: a[jobs], per_run))

        branches = [functools.partial(branch, at) for at in range(len(self.functions))]
        per_run = materialize(per_run)
        if not self.job_counts:
            return lax.switch(problems.branch, branches, per_run)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(b(per_run) for b in branches))
