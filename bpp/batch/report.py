"""The JSON report, and the line that sums up one picture."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from bpp.batch.page.write import Shown
from bpp.runtime.writing import writing

if TYPE_CHECKING:  # this imports torch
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
    """How one job ended. It holds only the page's small pictures, so a long batch can keep all of them."""

    source: str
    error: str | None
    summary: str
    entry: Entry
    shown: Shown | None = None


def failed(source: str, error: str) -> Outcome:
    empty = {"settings": {}, "sweeps": 0, "iterations": 0, "backtracks": 0, "objective": [], "seconds": 0.0}
    entry = {"input": source, "output": None, "error": error, **dict.fromkeys(_FROM_RESULT), **empty}
    return Outcome(source, error, f"failed: {error}", {**entry, "status": "failed"})


def restored(source: str, output: Path, result: "Result[Any]", losses: list[str]) -> Outcome:
    """The files' `losses` have been printed already. The estimates' remarks are in the result."""
    settings = result.settings
    parts = [f"{settings['planes']} planes ({settings['axes']})"] if "planes" in settings else []
    parts += ["crop {},{},{},{}".format(*settings["crop"])] if settings["crop"] else []
    parts += [
        f"{result.sweeps} sweep{'' if result.sweeps == 1 else 's'} ({result.status})",
        f"{'x'.join(map(str, settings['blocks']))} blocks",
    ]
    parts += [f"{result.seconds:.1f} s", "bfloat16" if settings["precision"] == "bf16" else "float32"]
    parts += [] if result.psnr is None else [f"PSNR {result.psnr:.2f} dB"]
    parts += [] if result.ssim is None else [f"SSIM {result.ssim:.3f}"]
    summary, lines, warnings = f"{source} -> {output}: {', '.join(parts)}", list[str](), list(losses)
    channels = settings.get("channels", [settings])
    for number, channel in enumerate(channels):
        options = " ".join(f"--{name.replace('_', '-')} {channel[name]}" for name in channel["estimated"])
        warnings += [f"channel {number}: " * (len(channels) > 1) + line for line in channel["warnings"]]
        estimates = [f"estimated {options}"] if options else []
        if len(channels) == 1:
            summary, lines = "; ".join([summary, *estimates]), lines + channel["remarks"]
        else:
            lines += [f"channel {number}: {line}" for line in (*estimates, *channel["remarks"])]
    summary += "".join(f"\n  {source}: {line}" for line in lines)
    entry: Entry = {"input": source, "output": str(output), "error": None}
    entry |= {key: getattr(result, key) for key in _FROM_RESULT} | {
        "settings": {**settings, "remarks": lines, "warnings": warnings}
    }
    return Outcome(source, None, summary, entry)


def write_report(path: Path, entries: list[Entry], skipped_outputs: list[Path], overwrite: bool) -> None:
    """A skipped picture keeps its entry from the report that is being replaced."""
    skipped = set(map(str, skipped_outputs))
    kept = [entry for entry in _entries(path) or [] if entry.get("output") in skipped]
    text = json.dumps({"version": REPORT_VERSION, "images": kept + entries}, indent=1, allow_nan=False)
    with writing(path, overwrite or is_report) as file:
        file.write(f"{text}\n".encode())


def is_report(path: Path) -> bool:
    return _entries(path) is not None


def _entries(path: Path) -> list[Entry] | None:
    try:
        content = json.loads(path.read_bytes())
        return [dict(entry) for entry in content["images"]] if content["version"] == REPORT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
