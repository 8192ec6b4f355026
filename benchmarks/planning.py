"""Print the seconds that the estimates take for one image file. `benchmarks.release` runs it on each release's code."""

import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

from benchmarks.common import keep_freed_memory, restore
from bpp.images.read import read_picture
from bpp.restoration.engine import Observer
from bpp.restoration.run import Progress, Run
from bpp.restoration.settings import Settings


class _Stopwatch(Observer):
    def on_progress(self, progress: Progress) -> None:
        self._began = time.perf_counter()

    def on_run_planned(self, run: Run) -> None:
        print(time.perf_counter() - self._began)
        raise InterruptedError


if __name__ == "__main__":
    keep_freed_memory()
    with suppress(InterruptedError), warnings.catch_warnings(action="ignore"):
        restore(read_picture(Path(sys.argv[1])), None, Settings(), [_Stopwatch()])
