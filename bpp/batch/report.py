"""The JSON report, and the line that sums up one picture."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from bpp._files import atomic

if TYPE_CHECKING:  # these import torch
    from bpp.restoration.plan import Plan
    from bpp.restoration.result import Result

REPORT_VERSION = 1

Entry = dict[str, Any]
"""One picture in the report's JSON."""

_FROM_RESULT = (
    "status",
    "settings",
    "sweeps",
    "iterations",
    "backtracks",
    "objective",
    "seconds",
    "psnr",
    "ssim",
    "psnr_iterate",
)


class Outcome(NamedTuple):
    """How one job ended. It holds no picture, so a long batch can keep all of them."""

    source: str
    error: str | None
    summary: str
    entry: Entry


def failed(source: str, error: str) -> Outcome:
    empty = {"settings": {}, "sweeps": 0, "iterations": 0, "backtracks": 0, "objective": [], "seconds": 0.0}
    entry = {"input": source, "output": None, "error": error, **dict.fromkeys(_FROM_RESULT), **empty}
    return Outcome(source, error, f"failed: {error}", {**entry, "status": "failed"})


def restored(source: str, output: Path, plan: "Plan", result: "Result[Any]") -> Outcome:
    parts = [
        f"{result.sweeps} sweeps ({result.status})",
        "{}x{} blocks".format(*plan.layout.blocks),
        f"{result.seconds:.1f} s",
    ]
    parts += [] if result.psnr is None else [f"PSNR {result.psnr:.2f} dB"]
    parts += [] if result.ssim is None else [f"SSIM {result.ssim:.3f}"]
    estimates = plan.estimates()
    summary = f"{source} -> {output}: {', '.join(parts)}" + (f"; estimated {estimates}" if estimates else "")
    summary += "".join(f"\n  {source}: {remark}" for remark in plan.degradation.remarks)
    entry = {"input": source, "output": str(output), "error": None}
    return Outcome(source, None, summary, entry | {key: getattr(result, key) for key in _FROM_RESULT})


def write_report(path: Path, entries: list[Entry], skipped_outputs: list[Path]) -> None:
    """A skipped picture keeps its entry from the report that is being replaced."""
    skipped = set(map(str, skipped_outputs))
    kept = [entry for entry in _entries(path) or [] if entry.get("output") in skipped]
    text = json.dumps({"version": REPORT_VERSION, "images": kept + entries}, indent=1, allow_nan=False)
    with atomic(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def is_report(path: Path) -> bool:
    return _entries(path) is not None


def _entries(path: Path) -> list[Entry] | None:
    try:
        content = json.loads(path.read_bytes())
        return [dict(entry) for entry in content["images"]] if content["version"] == REPORT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
