"""The console of both commands, which must never be the reason that a run ends."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any


def warn(line: str) -> None:
    print(f"warning: {line}", file=sys.stderr, flush=True)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    output, errors = _Forgiving(sys.stdout, "standard output"), _Forgiving(sys.stderr, "")
    with redirect_stderr(errors), redirect_stdout(output):
        try:
            yield
        finally:
            output.flush()
            errors.flush()


class _Forgiving:
    """Escapes what the stream's encoding lacks, and falls silent if its reader has gone. With a `name`, it says so.

    It passes on whole lines, so that those of processes which share an unbuffered stream do not run into each other.
    """

    def __init__(self, stream: Any, name: str) -> None:
        self._stream, self._name, self._broken, self._escaped = stream, name, stream is None, False
        self._unfinished = ""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._unfinished += text
        if text.endswith("\n"):
            self._pass_on()
        return len(text)

    def flush(self) -> None:
        self._pass_on()
        self._try("flush")

    def _pass_on(self) -> None:
        text, self._unfinished = self._unfinished, ""
        try:
            if text:
                self._try("write", text)
        except UnicodeEncodeError:
            encoding = self._stream.encoding
            self._try("write", text.encode(encoding, "backslashreplace").decode(encoding))
            if self._name and not self._escaped:
                warn(f"{self._name} is in {encoding}, so characters that this lacks are shown as escapes")
            self._escaped = True

    def _try(self, method: str, *arguments: str) -> None:
        try:
            if not self._broken:
                getattr(self._stream, method)(*arguments)
        except OSError as error:
            self._broken = True
            with suppress(OSError), open(os.devnull, "w") as nowhere:  # or Python's last flush would fail too
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if self._name:
                warn(f"cannot write to {self._name} ({error.strerror}); going on without it")
