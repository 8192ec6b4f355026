"""Check and time bpp on a CUDA GPU, in about ten minutes.

Each part runs in a process of its own, within a time limit, and writes `PART.md` line by line. A part that fails or
runs out of time keeps what it has written, and the next one starts.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
LIMITS = {"check": 420, "speed": 70, "memory": 40, "photo": 100, "training": 60}
"""The seconds that each part may take."""
_REHEARSAL_ALLOWANCE = 10
"""A rehearsal runs on processors of any speed, so its limits are this many times longer."""


def command_for(part: str, rehearse: bool) -> list[str]:
    if part == "check":
        command = ["-m", "pytest", "-v", "--tb=short", "-rs", "-p", "no:cacheprovider", "-m", "gpu", "tests/gpu"]
    else:
        command = ["-m", "benchmarks.gpu_timings", part]
    return [sys.executable, "-u", *command, *(["--rehearse"] if rehearse else [])]


def run_part(command: list[str], results: Path, seconds: float, environment: dict[str, str]) -> str:
    """Run the command with its output in `results`. Returns `passed`, `failed` or `out of time`."""
    with results.open("w", encoding="utf-8") as file:
        process = psutil.Popen(command, stdout=file, stderr=subprocess.STDOUT, cwd=ROOT, env=environment)
        try:
            return "failed" if process.wait(seconds) else "passed"
        except psutil.TimeoutExpired:
            return "out of time"
        finally:
            with suppress(psutil.NoSuchProcess):
                for member in (*process.children(recursive=True), process):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                process.wait()


def main(arguments: list[str] | None = None) -> int:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--output", type=Path, required=True, help="the folder for the results")
    options.add_argument("--parts", nargs="+", choices=list(LIMITS), default=list(LIMITS))
    options.add_argument("--seconds", type=float, help="the time limit of each part, in place of its own")
    options.add_argument("--rehearse", action="store_true", help="run everything on the CPU, at a tiny size")
    args = options.parse_args(arguments)
    environment = {**os.environ, "PYTHONUTF8": "1"}
    if args.rehearse:
        environment["CUDA_VISIBLE_DEVICES"] = ""
    else:
        from bpp.runtime.devices import why_cuda_fails  # imports torch

        if reason := why_cuda_fails():
            options.error(f"there is no usable CUDA GPU ({reason}); --rehearse runs without one")
    args.output.mkdir(parents=True, exist_ok=True)
    outcomes = []
    for part in args.parts:
        seconds = args.seconds or LIMITS[part] * (_REHEARSAL_ALLOWANCE if args.rehearse else 1)
        results, began = args.output / f"{part}.md", time.monotonic()
        outcomes.append(run_part(command_for(part, args.rehearse), results, seconds, environment))
        print(results.read_text(encoding="utf-8", errors="replace")[-3000:])
        print(f"{part}: {outcomes[-1]} after {time.monotonic() - began:.0f} s; see {results}\n", flush=True)
    return int(set(outcomes) != {"passed"})


if __name__ == "__main__":
    sys.exit(main())
