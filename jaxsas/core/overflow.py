"""Watching a traced function for signed integers that wrap.

The function is run with one integer set aside to play the part of NaN. Arithmetic that wraps gives
that mark and passes it on, and any other use of it is reported. So an overflow that `where`
discards does not count, and JAX's own integer power has many of those.
"""

import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from numpy.typing import DTypeLike

from jaxsas._backend.arrays import PyTree
from jaxsas.core.traces import Trace

ARITHMETIC = {"add", "sub", "mul", "integer_pow", "square", "dot_general", "shift_left"}
ARITHMETIC |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod", "scatter-add"}
CHOICES = {"select_n", "broadcast_in_dim"}
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
CONTROL = {"scan", "while", "cond"}
LONGEST_INDEX = 2**24

Report = Callable[[], None]


def may_wrap(trace: Trace) -> bool:
    """Whether the trace has integer arithmetic, apart from offsets of indices and counters."""

    def is_offset(step: core.JaxprEqn) -> bool:
        literals = (atom.val for atom in step.invars if isinstance(atom, core.Literal))
        return step.primitive.name == "add" and any(
            abs(offset) <= LONGEST_INDEX for offset in literals
        )

    return any(_is_arithmetic(step) and not is_offset(step) for step in trace.steps)


def watcher(trace: Trace) -> Callable[..., bool]:
    """A function of the trace's arguments, which says whether a wrapped integer was used."""
    seen, lock = threading.Event(), threading.Lock()

    @jax.jit
    def run(*leaves: Array) -> None:
        _watched(trace.jaxpr, seen.set, *leaves, last=True)

    def wraps(*arguments: PyTree) -> bool:
        with lock, jax.core.eval_context():
            seen.clear()
            run(*jax.tree.leaves(arguments))
            jax.effects_barrier()
            return seen.is_set()

    return wraps


def _watched(
    jaxpr: core.ClosedJaxpr, report: Report, *arguments: Array, last: bool = False
) -> list[Array]:
    """Evaluate the jaxpr, and call `report` if a mark was used, or is an output of the `last`."""
    used: list[Array] = []
    outputs = _evaluate(jaxpr, arguments, report, used)
    if used := used + (_marks_in(outputs) if last else []):
        lax.cond(jnp.stack(used).any(), lambda: jax.debug.callback(report), lambda: None)
    return outputs


def _evaluate(
    closed: core.ClosedJaxpr | core.Jaxpr,
    arguments: Sequence[Array],
    report: Report,
    used: list[Array],
) -> list[Array]:
    """The jaxpr's outputs. For each use of an integer, `used` gets whether it was the mark."""
    jaxpr = getattr(closed, "jaxpr", closed)
    given = *getattr(closed, "consts", ()), *arguments
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atoms: Iterable[core.Var | core.Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    def rewritten(parameter: object) -> object:
        if type(parameter) is tuple:
            return tuple(map(rewritten, parameter))
        if not isinstance(parameter, core.ClosedJaxpr):
            return parameter
        return jax.make_jaxpr(functools.partial(_watched, parameter, report))(*parameter.in_avals)

    for step in jaxpr.eqns:
        name, inputs, settings = step.primitive.name, read(step.invars), step.params
        if name in CALLS and settings.get("name") != "_randint":  # which wraps on purpose
            inner = settings["jaxpr" if "jaxpr" in settings else "call_jaxpr"]
            outputs = _evaluate(inner, inputs, report, used)
        elif not step.outvars:  # such as a print
            outputs = []
        else:
            if name in CONTROL:
                settings = {key: rewritten(setting) for key, setting in settings.items()}
            outputs = step.primitive.bind(*inputs, **step.primitive.get_bind_params(settings))
            outputs = outputs if step.primitive.multiple_results else [outputs]
            if _is_arithmetic(step):
                outputs = [_marked(step, inputs, outputs[0])]
            elif name not in CHOICES | CONTROL:
                used += _marks_in(inputs)
        values.update(zip(step.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _marked(step: core.JaxprEqn, inputs: list[Array], result: Array) -> Array:
    """The result, with the mark wherever the same step in floats gives something far from it."""
    name, settings, real = step.primitive.name, step.params, jnp.result_type(float)
    floats = [
        jnp.where(_is_mark(operand), jnp.nan, jnp.asarray(operand, real)) for operand in inputs
    ]
    if name == "shift_left":
        true = floats[0] * 2 ** floats[1]
    elif name == "scatter-add":
        where = settings["dimension_numbers"]
        true = lax.scatter_add(floats[0], inputs[1], floats[2], where, mode=settings["mode"])
    elif name == "dot_general":
        true = lax.dot_general(floats[0], floats[1], settings["dimension_numbers"], "highest")
    else:
        true = step.primitive.bind(*floats, **settings)
    is_right = jnp.abs(true - result.astype(real)) < float(jnp.iinfo(result.dtype).max)
    return jnp.where(is_right, result, _mark(result.dtype))


def _is_arithmetic(step: Any) -> bool:
    return step.primitive.name in ARITHMETIC and _can_be_marked(step.outvars[0].aval.dtype)


def _can_be_marked(dtype: DTypeLike) -> bool:
    """Only int32 and int64 can. Unsigned types are meant to wrap, and short ones have no room."""
    return dtype in (jnp.int32, jnp.int64)


def _mark(dtype: DTypeLike) -> int:
    """The integer that stands for NaN. It is not the least one, which serves as a filler."""
    return jnp.iinfo(dtype).min + 12_345


def _is_mark(value: Array) -> Array | bool:
    return _can_be_marked(dtype := jax.typeof(value).dtype) and value == _mark(dtype)


def _marks_in(values: list[Array]) -> list[Array]:
    return [jnp.any(_is_mark(value)) for value in values if _can_be_marked(jax.typeof(value).dtype)]
