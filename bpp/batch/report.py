"""The report, as JSON or as a table, and the line that sums up one picture."""

import csv
import io
import json
import os
from pathlib import Path
from statistics import fmean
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
_TEXTS = ("input", "output", "status", "error")
_NUMBERS = ("psnr", "ssim", "seconds", "sweeps", "iterations", "backtracks")
_SETTINGS = ("task", "method", "strength", "kernel", "noise", "noise_level", "sigma", "rho")
_COLUMNS = (*_TEXTS, *_NUMBERS, *_SETTINGS, "warnings", "format_version")
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet would compute a cell that begins with one of these."""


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
    if path.suffix.lower() == ".csv":
        table, names = io.StringIO(), set(map(_path_cell, skipped))
        writer = csv.DictWriter(table, _COLUMNS)
        writer.writeheader()
        writer.writerows([*(row for row in _rows(path) or [] if row["output"] in names), *map(_row, entries)])
        content = table.getvalue().encode("utf-8-sig", "backslashreplace")  # the mark tells Excel that it is UTF-8
    else:
        kept = [entry for entry in _entries(path) or [] if entry.get("output") in skipped]
        text = json.dumps({"version": REPORT_VERSION, "images": kept + entries}, indent=1, allow_nan=False)
        content = f"{text}\n".encode()
    with writing(path, overwrite or is_report) as file:
        file.write(content)


def means(entries: list[Entry]) -> dict[str, float]:
    """Of each score, over the entries that have it."""
    names = "psnr", "ssim", "seconds", "sweeps"
    values = {name: [entry[name] for entry in entries if entry[name] is not None] for name in names}
    return {name: fmean(own) for name, own in values.items() if own}


def _row(entry: Entry) -> dict[str, Any]:
    settings = entry["settings"]
    row = {name: entry[name] for name in (*_TEXTS, *_NUMBERS)} | {name: settings.get(name) for name in _SETTINGS}
    row |= {name: _path_cell(row[name]) for name in ("input", "output") if row[name]}
    row |= {"warnings": "; ".join(settings.get("warnings", [])), "format_version": REPORT_VERSION}
    return {
        name: f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell for name, cell in row.items()
    }


def _path_cell(path: str) -> str:
    """The same file, by a name that a spreadsheet takes neither for a formula nor for a number."""
    return path if os.path.isabs(path) or path[0].isalpha() or path.startswith(("./", "../")) else f"./{path}"


def _rows(path: Path) -> list[dict[str, str]] | None:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.DictReader(file, strict=True)
            return (
                [{name: row[name] for name in _COLUMNS} for row in reader] if reader.fieldnames == [*_COLUMNS] else None
            )
    except (OSError, ValueError, csv.Error):
        return None


def is_report(path: Path) -> bool:
    return _entries(path) is not None or _rows(path) is not None


def _entries(path: Path) -> list[Entry] | None:
    try:
        content = json.loads(path.read_bytes())
        return [dict(entry) for entry in content["images"]] if content["version"] == REPORT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
