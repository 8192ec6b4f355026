"""Turning Ctrl-C and SIGTERM into a request to stop at the next safe point."""

import signal
import sys
import threading
from types import FrameType
from typing import Any


class Abort(BaseException):
    """A second Ctrl-C. Lightning would turn a `KeyboardInterrupt` into the exit status 1."""


class Interrupt:
    """A context in which, after `listen()`, the first signal sets `requested` and a Ctrl-C after it aborts."""

    def __init__(self) -> None:
        self.signal = 0
        self.followers: list[Any] = []
        """The processes that this one started, which are asked to stop with it."""
        self.follows = False
        """Whether another process stops this one, which then hears one Ctrl-C as two signals, in either order."""
        self._previous: dict[int, Any] = {}

    @property
    def requested(self) -> bool:
        return self.signal != 0

    def listen(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous.setdefault(number, signal.signal(number, self._handle))

    def __enter__(self) -> "Interrupt":
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and self.requested and not (self.follows and self.signal == signal.SIGTERM):
            for process in self.followers:
                process.kill()
            raise Abort
        if not self.requested:
            print("\nStopping after this step, and keeping the work so far.", file=sys.stderr)
        self.signal = number
        for process in self.followers:
            process.terminate()
