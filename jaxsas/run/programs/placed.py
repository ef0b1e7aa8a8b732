"""Compiled programs, with their inputs on a device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core.rows import Values
from jaxsas.run.plan.job import Job, Run
from jaxsas.run.programs import compiler, step
from jaxsas.run.programs.compiler import Executable, Identity, Target
from jaxsas.run.programs.step import Inputs, Layout, Program
from jaxsas.run.programs.tracing import Traced, TracedAlgorithm, TracedProblem

EVALUATING = (Program.advance, Program.generation, Program.evaluate)


class PlacedProgram:
    """The methods of a `Program`, compiled on demand for one device, which holds their inputs."""

    def __init__(
        self,
        job: Job,
        algorithm: TracedAlgorithm,
        inputs: Inputs,
        device: Any,
        members: Sequence[Traced] = (),
        layout: Layout | None = None,
        placed: dict[Any, Any] | None = None,
        sharing: tuple[Any, ...] = (),
    ) -> None:
        """`members` has one job for each distinct function, and none if the host evaluates.

        `placed` is shared between programs, so that each array goes to a device once.
        """
        self._algorithm, self._problems = algorithm, [member.problem for member in members]
        functions = tuple(problem.functions for problem in self._problems)
        logged = any(member.logged for member in members)
        shares = max(1, len(sharing))
        self.program = Program(algorithm.blank, functions, job.refinement, layout, logged, shares)
        self.target = _target(job, device)._replace(sharing=sharing)
        self._compiled: dict[Any, Executable] = {}
        placed = {} if placed is None else placed

        def place(array: Any) -> Any:
            if (id(array), device) not in placed:
                placed[id(array), device] = array, self.target.place(array)
            return placed[id(array), device][1]

        with jax.enable_x64(job.dtype == np.float64):
            self.inputs = jax.tree.map(place, inputs)

    def __call__(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """`method(program, inputs, *arguments)`, compiled."""
        return self.prepare(method, *arguments)(self.inputs, *arguments)

    def prepare(self, method: Callable[..., Any], *arguments: Any) -> Executable:
        """Start compiling `method` for arguments of these shapes, in the background."""
        key = (method, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)))
        if key not in self._compiled:
            problems = self._problems * (method in EVALUATING)
            name = Identity(f"{method.__qualname__} {self.program.layout} {self.program.logged}")
            identity = Identity.join(
                [name, self._algorithm.identity, *(p.identity for p in problems)]
            )
            # A callback may raise, and a donated state would be lost with the call.
            donates = method is Program.advance and not any(p.calls_back for p in problems)
            function = functools.partial(method, self.program)
            self._compiled[key] = compiler.compile_for(
                function, (self.inputs, *arguments), identity, self.target, (1,) * donates
            )
        return self._compiled[key]


def sampler(job: Job, device: Any) -> Executable:
    size, arguments = job.algorithm.size, (job.problem.space(job.dtype), np.uint32(0), np.int32(0))
    draw, identity = functools.partial(step.sample, size), Identity(f"sample {size}")
    return compiler.compile_for(draw, arguments, identity, _target(job, device))


def sample(run: Run, device: Any, generation: int = 0) -> NDArray:
    """A random population. In generation 0 the user's rows come first."""
    job, space = run.job, run.job.problem.space(run.job.dtype)
    X = np.array(sampler(job, device)(space, run.seed, np.int32(generation)))
    given = job.warm_start.X[run.position][: 0 if generation else len(X)]
    X[: len(given)] = np.clip(given.astype(job.dtype), space.lower, space.upper)
    return X


def values_at(problem: TracedProblem, device: Any, X: NDArray, keys: Any = None) -> Values:
    """A JAX problem's values at these very points, outside any run."""

    def evaluate(data: Any, X: Any, keys: Any) -> Values:
        return problem.functions.traced(X, data, keys)

    arguments, identity = (
        (problem.inputs.data, X, keys),
        Identity.join([Identity("values"), problem.identity]),
    )
    compiled = compiler.compile_for(evaluate, arguments, identity, Target(device, X.dtype, len(X)))
    return jax.device_get(compiled(*arguments))


def _target(job: Job, device: Any) -> Target:
    return Target(device, job.dtype, job.algorithm.size, job.algorithm.loop_bound)
