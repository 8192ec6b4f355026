"""What both command lines share: quiet libraries, and errors without a traceback."""

import logging
import os
import sys
import warnings
from collections.abc import Callable

from bpp.runtime.allocator import keep_freed_memory
from bpp.runtime.errors import InputError
from bpp.runtime.interrupt import Abort
from bpp.runtime.streams import forgiving_streams
from bpp.runtime.version import VERSION


def run(command: Callable[[], int]) -> int:
    """Run a command, and return its exit status. `BPP_DEBUG=1` brings back the libraries' messages."""
    keep_freed_memory()
    with forgiving_streams():
        return _status_of(command)


def _status_of(command: Callable[[], int]) -> int:
    try:
        with warnings.catch_warnings():
            if not os.environ.get("BPP_DEBUG"):
                warnings.simplefilter("ignore")
            return command()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except (KeyboardInterrupt, Abort):
        print("interrupted", file=sys.stderr)
        return 130


def version_line() -> str:
    return f"bpp {VERSION}"


def quieten_libraries() -> None:
    """Call after importing Lightning, which sets its own log levels."""
    if not os.environ.get("BPP_DEBUG"):
        for name in ("lightning", "lightning.pytorch", "lightning.fabric", "tifffile", "imagecodecs", "torch"):
            logging.getLogger(name).setLevel(logging.ERROR)
