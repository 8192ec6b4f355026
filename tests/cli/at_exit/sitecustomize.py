"""With this folder on `PYTHONPATH`, each process of a group lists the threads that it still has when Python ends."""

import atexit
import os
from contextlib import suppress
from pathlib import Path


@atexit.register
def _list_threads():
    names = []
    for file in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):  # it has just ended
            names.append(file.read_text())
    if "LOCAL_RANK" in os.environ:
        with open(f"threads{os.environ['LOCAL_RANK']}", "a") as listing:
            listing.writelines(names)
