"""Calls of a Python function: made on this thread, or under way on an executor."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from jaxsas.run.evaluation.interrupts import interrupts
from jaxsas.run.evaluation.journal import Page

_finishing = threading.Condition()


def wait_until(condition: Callable[[], bool], seconds: float | None = None) -> None:
    """Sleep until some calls have finished and the condition holds."""
    with interrupts.allowed(), _finishing:
        _finishing.wait_for(condition, seconds)


def wind_down(under_way: "list[Calls]", *, wait: bool) -> None:
    """Withdraw the calls that have not begun. With `wait`, let the others reach the journal.

    Some executors, such as Dask's, never say that a call has begun, and drop its output if it is
    withdrawn. All their calls are awaited.
    """
    reporting = {id(calls.executor) for calls in under_way if calls.reports_progress}
    for calls in under_way:
        if not wait or id(calls.executor) in reporting:
            calls.cancel()
    if wait:
        wait_until(lambda: all(calls.ended for calls in under_way))


class Calls:
    """`function(argument)` for each argument. An executor has them all once this is made.

    With a journal's page, each output is written there as soon as it exists, and an output that
    is there already is not computed again.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        arguments: Sequence[Any],
        executor: Any = None,
        page: Page | None = None,
    ) -> None:
        self._function, self._arguments = function, arguments
        self.executor, self._page = executor, page
        self._outputs = [page.take(own) if page else None for own in arguments]
        self._errors: list[BaseException] = []
        self._futures: dict[int, Any] = {}  # those that have not ended
        if hasattr(executor, "submit"):
            try:
                for at in self._missing():
                    future = self._futures[at] = executor.submit(function, arguments[at])
                    future.add_done_callback(functools.partial(self._ended, at))
            except BaseException:
                self.cancel()
                raise

    @property
    def ready(self) -> bool:
        """Whether `outputs` need not wait for an executor."""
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

    def outputs(self) -> list[Any]:
        """Once `ready`: in the order of the arguments, whichever finished first."""
        if self._errors:
            raise self._errors[0]
        if missing := self._missing():
            apply = self.executor.map if self.executor else map
            with interrupts.allowed():
                made = apply(self._function, [self._arguments[at] for at in missing])
                for at, output in zip(missing, made, strict=True):
                    self._keep(at, output)
        return self._outputs

    def cancel(self) -> None:
        """Withdraw the calls that have not begun."""
        for future in list(self._futures.values()):
            future.cancel()

    def _missing(self) -> list[int]:
        return [at for at, output in enumerate(self._outputs) if output is None]

    def _keep(self, at: int, output: Any) -> None:
        if self._page:
            self._page.put(self._arguments[at], output)
        self._outputs[at] = output

    def _ended(self, at: int, future: Any) -> None:
        """On a thread of the executor's, so that nothing waits to be written while we compile."""
        try:
            self._keep(at, future.result())
        except BaseException as error:
            self._errors.append(error)
        with _finishing:
            del self._futures[at]
            if self.ready:
                _finishing.notify_all()
