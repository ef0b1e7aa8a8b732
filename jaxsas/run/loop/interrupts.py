"""Ctrl-C that is never lost, and never lands in the middle of our own bookkeeping.

Python raises KeyboardInterrupt wherever it happens to be. Inside a finaliser or JAX's garbage
collection callback the exception is dropped, and inside a thread pool it can leave a lock held.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _Interrupts(threading.local):
    """Only the main thread gets signals, so on any other nothing is ever pending."""

    def __init__(self) -> None:
        self._pending = self._allowed = False

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        """Hold the first Ctrl-C until `raise_pending` or the end. A second is raised at once."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._note)
        try:
            yield
        except BaseException:
            self._pending = False  # the call is ending, and the next must not find it
            raise
        finally:
            if signal.getsignal(signal.SIGINT) == self._note:  # a callback may have set its own
                signal.signal(signal.SIGINT, signal.default_int_handler)
        self.raise_pending()

    @contextlib.contextmanager
    def allowed(self) -> Iterator[None]:
        """For the user's code, which may take hours to return."""
        before, self._allowed = self._allowed, True
        try:
            self.raise_pending()
            yield
        finally:
            self._allowed = before
        self.raise_pending()

    def raise_pending(self) -> None:
        if self._pending:
            self._pending = False
            raise KeyboardInterrupt

    def _note(self, *_: Any) -> None:
        repeated, self._pending = self._pending, True
        if repeated or self._allowed:
            raise KeyboardInterrupt


interrupts = _Interrupts()
