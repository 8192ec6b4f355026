"""Which input and which settings made an output. Each output says so itself, in a mark that holds only checksums."""

import hashlib
import json
import mmap
import os
import re
import zlib
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from bpp.images.formats import split_series
from bpp.images.matrices import matrix_file
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.files import find_weights

FORMAT_VERSION = 1

_START = b"bpp origin "
_MARK = re.compile(_START + rb"(\d+) ([0-9a-f]{20}) ([0-9a-f]{20})")
_WHERE_TO_COMPUTE = ("max_memory", "precision")
_FILES = {"kernel": "kernel file", "mask": "mask file", "weights": "weight file"}


class Origin(NamedTuple):
    input: str
    """A checksum of the input's bytes, of the crop, and of whether it was degraded first."""
    settings: str
    """A checksum of the options that shape the result, and of the files that they name."""

    @classmethod
    def of(cls, source: Path, settings: Settings, data_range: float | None, files: dict[str, int]) -> "Origin":
        """`files` are the `file_checksums` of the settings, which stand in for the names of those files."""
        source, series = split_series(source)
        with source.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest() + ("" if series is None else f":{series}")
        # Defaults are left out, so that a later release's new option does not outdate every output.
        defaults = {item.name: item.default for item in fields(settings) if item.name not in _WHERE_TO_COMPUTE}
        given = {name: getattr(settings, name) for name in defaults if getattr(settings, name) != defaults[name]}
        given |= {name: _without_paths(given[name]) for name, kind in _FILES.items() if kind in files and name in given}
        return cls(_checksum(content, settings.crop, settings.simulate), _checksum(given, data_range, files))

    @classmethod
    def marked_in(cls, output: Path) -> "Origin | None":
        """None for a file without a mark: one from an earlier release, or from another program."""
        if not output.stat().st_size:
            return None
        with output.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            start = content.find(_START)
            mark = _MARK.match(content[start : start + 80]) if start >= 0 else None
        if not mark:
            return None
        require(int(mark[1]) == FORMAT_VERSION, f"{output} was written by a later release; upgrade block-phila")
        return cls(mark[2].decode(), mark[3].decode())

    @property
    def mark(self) -> str:
        return f"{_START.decode()}{FORMAT_VERSION} {self.input} {self.settings}"


def file_checksums(settings: Settings) -> dict[str, int]:
    """Of the files that the settings name, which may change under the same name."""
    kernels = [channel.kernel for channel in settings.channel_settings or [settings]]
    named: dict[str, list[Any]] = {
        "kernel file": kernels,
        "mask file": [settings.mask],
        "weight file": [str(find_weights(str(settings.weights)))],
    }
    checksums = {}
    for kind, names in named.items():
        paths = [matrix_file(name)[0] for name in names if isinstance(name, str)]
        if contents := [path.read_bytes() for path in paths if os.path.isfile(path)]:
            checksums[kind] = zlib.crc32(b"".join(contents))
    return checksums


def _without_paths(names: str | tuple[str, ...]) -> list[Any]:
    """Of a file's name, only the index in `kernels.mat:3` is kept, so a run can go on from another folder."""
    parts = ((name, *matrix_file(name)) for name in ([names] if isinstance(names, str) else names))
    return [index if os.path.isfile(find_weights(str(path))) else name for name, path, index in parts]


def _checksum(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:20]
