"""Compiled programs, with their inputs on a device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxsas.core.rows import Values
from jaxsas.run.plan.job import Job
from jaxsas.run.programs import compiler
from jaxsas.run.programs.compiler import Executable, Placement
from jaxsas.run.programs.functions import TracedFunctions
from jaxsas.run.programs.step import Inputs, Program


class PlacedProgram:
    """The methods of a `Program`, compiled on demand for one device, which holds their inputs."""

    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        placement: Placement,
        *,
        built_in: bool,
        compiled: dict[Any, Executable] | None = None,
        placed: dict[Any, Any] | None = None,
    ) -> None:
        """`built_in` says that no code is involved but ours and the program's traced functions.

        Equal programs may share `compiled`. Through `placed`, an array goes to a device only once.
        """
        self.program, self.placement, self._built_in = program, placement, built_in
        self._inputs, self._compiled = inputs, {} if compiled is None else compiled
        placed, sharding = {} if placed is None else placed, placement.sharding

        def place(array: Any) -> Any:
            if (key := (id(array), placement.device)) not in placed:
                placed[key] = array, jax.device_put(array, sharding)
            return placed[key][1]

        with jax.enable_x64(placement.dtype == np.float64):
            self._leaves = [place(leaf) for leaf in jax.tree.leaves(inputs)]

    def __call__(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """`method(program, inputs, *arguments)`, compiled."""
        return self.prepare(method, *arguments)(self._leaves, *arguments)

    def prepare(self, method: Callable[..., Any], *arguments: Any) -> Executable:
        """Start compiling `method` for arguments of these shapes, in the background."""
        key = (method, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arguments)))
        if key not in self._compiled:
            count = self._evaluated_by(method, arguments)
            functions = self.program.functions if count else ()
            self._compiled[key] = compiler.compile_for(
                functools.partial(method, self.program),
                (self._inputs, *arguments),
                self.placement._replace(long_sums=any(f.has_long_sums(count) for f in functions)),
                self._name(method, count),
                donated=1 if method is Program.advance else None,
            )
        return self._compiled[key]

    def _evaluated_by(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> int:
        """How many points the method evaluates at once, on each device."""
        program, count = self.program, 0
        if method is Program.start:
            count = program.size - arguments[-1].X.shape[-2]
        elif method in (Program.advance, Program.generation):
            count = program.batch_size
        return -(-count // program.shares)

    def _name(self, method: Callable[..., Any], count: int) -> str | None:
        """A key for the method's code that needs no tracing, or None if it must be traced."""
        program = self.program
        functions = program.functions if count else ()
        if not self._built_in or any(program.refinement or f.calls_back(count) for f in functions):
            return None
        static = program.size, program.batch_size, program.steps, program.layout, program.detailed
        return repr((method.__name__, static, [own.digest(count) for own in functions]))


def placement_of(job: Job, device: Any, kernels: str, sharing: tuple[Any, ...] = ()) -> Placement:
    algorithm = job.algorithm
    return Placement(device, job.dtype, kernels, algorithm.size, algorithm.loop_bound, sharing)


def values_at(
    functions: TracedFunctions, data: Any, device: Any, X: NDArray, keys: Any = None
) -> Values:
    """A JAX problem's values at these very points, outside any run."""
    arguments, count = (X, data, keys), len(X)
    if (device, count) not in functions.compiled:
        name = None if functions.calls_back(count) else f"values {functions.digest(count)}"
        placement = Placement(
            device, X.dtype, "cpu", count, long_sums=functions.has_long_sums(count)
        )
        compiled = compiler.compile_for(functions.values, arguments, placement, name)
        functions.compiled[device, count] = compiled
    return jax.device_get(functions.compiled[device, count](*arguments))
