"""The one switch between the plain form of a heavy operation and its fast forms.

`python -m experiments.speed.forms` measures what each fast form saves.
"""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

import jax

KERNELS = ("cpu", "accelerator")
# Up to here (N = 32), a fast form needs many thousands of generations to repay its compilation.
TINY_PAIRS = 2048
BLOCK_ENTRIES = 2**21  # of a pairwise matrix, which one run on a CPU holds at a time
ACCELERATOR_BLOCK_BYTES = 2**32  # what an accelerator stores for one block, if its memory allows
# An accelerator compares so many pairs in tens of microseconds, about what a wait costs.
WAIT_PAIRS = 2**26

_kernels: contextvars.ContextVar[str | None] = contextvars.ContextVar("kernels", default=None)


class Form(enum.Enum):
    """All forms of an operation give the same answer. One that lacks a form uses its plain one."""

    PLAIN = enum.auto()  # the definition, for a tiny population on a CPU
    SMALL = enum.auto()  # a CPU, while all pairs fit in one block: it avoids sorts
    LARGE = enum.auto()  # a CPU beyond that: it avoids comparing all pairs
    ACCELERATOR = enum.auto()  # a GPU: it avoids launches and waits for the host


def form_for(pairs: int) -> Form:
    """The form in which to compare so many pairs."""
    if on_accelerator():
        return Form.ACCELERATOR
    if pairs <= TINY_PAIRS:
        return Form.PLAIN
    return Form.SMALL if fits_block(pairs) else Form.LARGE


def fits_block(entries: int) -> bool:
    return entries <= BLOCK_ENTRIES


def worth_a_wait(pairs: int) -> bool:
    """Whether an accelerator should ask the host if so many pairs need comparing at all."""
    return on_accelerator() and pairs >= WAIT_PAIRS


def on_accelerator() -> bool:
    return current_kernels() == "accelerator"


def current_kernels() -> str:
    """Those of the enclosing `using`, or else those that suit JAX's default device."""
    return _kernels.get() or ("cpu" if jax.default_backend() == "cpu" else "accelerator")


@contextlib.contextmanager
def using(kernels: str | None) -> Iterator[None]:
    """Trace the enclosed code for one of `KERNELS`. None changes nothing."""
    token = _kernels.set(kernels or _kernels.get())
    try:
        yield
    finally:
        _kernels.reset(token)
