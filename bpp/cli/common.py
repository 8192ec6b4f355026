"""What both command lines share: quiet libraries, and errors without a traceback."""

import logging
import os
import sys
import warnings
from collections.abc import Callable

from bpp._allocator import keep_freed_memory
from bpp._errors import InputError

CONFIG_VERSION = 1


def run(command: Callable[[], int]) -> int:
    """Run a command, and return its exit status. `BPP_DEBUG=1` brings back the libraries' messages."""
    keep_freed_memory()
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
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130


def quieten_libraries() -> None:
    """Call after importing Lightning, which sets its own log levels."""
    if not os.environ.get("BPP_DEBUG"):
        for name in ("lightning", "lightning.pytorch", "lightning.fabric", "tifffile", "imagecodecs", "torch"):
            logging.getLogger(name).setLevel(logging.ERROR)


def require_config_version(version: object) -> None:
    if str(version) != str(CONFIG_VERSION):
        raise InputError(f"the config has version {version}; upgrade block-phila to read it")
