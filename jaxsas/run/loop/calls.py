"""The calls of a Python function for one step: made on this thread, or under way on an executor."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

from jaxsas.core import rows
from jaxsas.core.rows import Rows
from jaxsas.problems.outputs import Output
from jaxsas.problems.problem import Problem
from jaxsas.run.loop.interrupts import interrupts

_finishing = threading.Condition()


class Calls:
    """Evaluates `points`, and gives their rows to `record`. An executor has them once this is made.

    Recording a row costs more than a cheap call does, so rows are recorded together, unless they
    are wanted `at_once`. One of another form than the last is recorded, and so checked, alone.
    """

    def __init__(
        self, problem: Problem, points: Rows, record: Callable[[Rows], None], *, at_once: bool
    ) -> None:
        self._problem, self._points, self._record, self._at_once = problem, points, record, at_once
        self.executor, X = problem.executor, problem.exact(points["X"])
        self._function, self._arguments = problem.functions.calls(
            X, problem.data, points.get("key")
        )
        self._finished: dict[int, Output] = {}  # those that are not recorded yet
        self._form: object = None
        self._lock = threading.RLock()
        self._errors: list[BaseException] = []
        self._futures: dict[int, Future[Output]] = {}  # those that have not ended
        self._submitted = hasattr(self.executor, "submit")
        if self.executor is not None and self._submitted:
            try:
                for at, argument in enumerate(self._arguments):
                    future = self._futures[at] = self.executor.submit(self._function, argument)
                    future.add_done_callback(functools.partial(self._ended, at))
            except BaseException:
                self.cancel()
                raise

    @property
    def ready(self) -> bool:
        """Whether `finish` need not wait for an executor."""
        return self.ended or bool(self._errors)

    @property
    def ended(self) -> bool:
        return not self._futures

    @property
    def reports_progress(self) -> bool:
        """Whether the executor is seen to tell running calls from waiting ones."""
        standard = isinstance(self.executor, ThreadPoolExecutor | ProcessPoolExecutor)
        futures = list(self._futures.values())
        return standard or any(getattr(future, "running", bool)() for future in futures)

    def finish(self) -> None:
        """Once `ready`: make the calls that no executor has, and record all, or raise an error."""
        try:
            if self._errors:
                raise self._errors[0]
            if not self._submitted:
                self._call_in_turn()
        finally:
            self.flush()

    def flush(self) -> None:
        """Record the calls that have finished."""
        with self._lock:
            finished, self._finished = self._finished, {}
            if finished:
                vectorized = self._problem.functions.vectorized
                points = self._points if vectorized else rows.picked(self._points, list(finished))
                values = self._problem.functions.gathered([*finished.values()], len(points["X"]))
                self._record(points | self._problem.assessed(points["X"], values))

    def cancel(self) -> None:
        """Withdraw the calls that have not begun."""
        for future in list(self._futures.values()):
            future.cancel()

    def _call_in_turn(self) -> None:
        with interrupts.allowed():  # a pool that can only `map` may make all the calls here
            outputs = iter(
                (self.executor.map if self.executor else map)(self._function, self._arguments)
            )
        for at in range(len(self._arguments)):
            with interrupts.allowed():
                output = next(outputs)
            self._keep(at, output)

    def _keep(self, at: int, output: Output) -> None:
        form = [(name, value.shape, value.dtype.kind) for name, value in output.items()]
        with self._lock:
            if alone := self._at_once or form != self._form:
                self.flush()
            self._finished[at], self._form = output, form
            if alone:
                self.flush()

    def _ended(self, at: int, future: Future[Output]) -> None:
        """On a thread of the executor's, so that nothing waits to be written while we compile."""
        try:
            self._keep(at, future.result())
        except BaseException as error:
            self._errors.append(error)
        with _finishing:
            del self._futures[at]
            if self.ready:
                _finishing.notify_all()


def wait_until(condition: Callable[[], bool], seconds: float | None = None) -> None:
    """Sleep until some calls have finished and the condition holds."""
    with interrupts.allowed(), _finishing:
        _finishing.wait_for(condition, seconds)


def wind_down(under_way: list[Calls], *, wait: bool) -> None:
    """Withdraw the calls that have not begun, and record the others. With `wait`, let them finish.

    Some executors, such as Dask's, never say that a call has begun, and drop its output if it is
    withdrawn. All their calls are awaited.
    """
    reporting = {id(calls.executor) for calls in under_way if calls.reports_progress}
    for calls in under_way:
        if not wait or id(calls.executor) in reporting:
            calls.cancel()
    try:
        if wait:
            wait_until(lambda: all(calls.ended for calls in under_way))
    finally:
        for calls in under_way:
            calls.flush()
