"""The JSON report, and the line that sums up one picture."""

import json
from pathlib import Path
from typing import Any

from bpp._files import atomic

REPORT_VERSION = 1

Entry = dict[str, Any]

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


def failed(source: str, error: str) -> Entry:
    empty = {"settings": {}, "sweeps": 0, "iterations": 0, "backtracks": 0, "objective": [], "seconds": 0.0}
    return {"input": source, "output": None, "error": error, **dict.fromkeys(_FROM_RESULT), **empty, "status": "failed"}


def restored(source: str, output: Path, result: Any) -> Entry:
    return {
        "input": source,
        "output": str(output),
        "error": None,
        **{key: getattr(result, key) for key in _FROM_RESULT},
    }


def summary(entry: Entry) -> str:
    """Estimates are written as the options that would repeat them."""
    if entry["status"] == "failed":
        return f"failed: {entry['error']}"
    used = entry["settings"]
    parts = [
        f"{entry['sweeps']} sweeps ({entry['status']})",
        "{}x{} blocks".format(*used["blocks"]),
        f"{entry['seconds']:.1f} s",
    ]
    parts += [] if entry["psnr"] is None else [f"PSNR {entry['psnr']:.2f} dB"]
    parts += [] if entry["ssim"] is None else [f"SSIM {entry['ssim']:.3f}"]
    estimates = "".join(f" --{name.replace('_', '-')} {used[name]}" for name in used["estimated"])
    return f"{entry['input']} -> {entry['output']}: {', '.join(parts)}" + (
        f"; estimated{estimates}" if estimates else ""
    )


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
