"""Giving up on a call that hangs."""

import contextlib
import contextvars
import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

T = TypeVar("T")


class _Abandoned(BaseException):
    """Not an Exception, so that a retry loop in the user's code does not swallow it."""


def within(seconds: float, function: Callable[[], T], fallback: T) -> T:
    """What the function returns, or the fallback if it takes longer.

    This runs where the call does, so time in an executor's queue is not counted, and the worker
    is free again afterwards. The call has a thread of its own, which no exit waits for.
    """
    outcome: Future[Any] = Future()

    def call() -> None:
        with contextlib.suppress(_Abandoned):
            try:
                outcome.set_result(function())
            except BaseException as error:
                if not outcome.done():
                    outcome.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    thread.start()
    try:
        finished = wait([outcome], min(seconds, threading.TIMEOUT_MAX)).done
    finally:
        if not outcome.done():  # it ends at its next line of Python, and `finally` blocks run
            target, error = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(_Abandoned)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(target, error)
    return outcome.result() if finished else fallback
