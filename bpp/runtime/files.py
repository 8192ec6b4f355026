"""Finding shipped files, naming run folders, and reading text."""

import time
from pathlib import Path

from bpp.runtime.errors import InputError, require


def shipped(folder: str) -> Path:
    """`checkpoints` or `configs`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def find_config(name: str) -> Path:
    """The file of that name, or else the shipped preset: `configs/finetune.yaml` works from any folder."""
    path = Path(name)
    preset = shipped("configs") / path.with_suffix(".yaml").name if path.name else path
    return preset if not path.exists() and str(path.parent) in (".", "configs") and preset.is_file() else path


def find_weights(name: str) -> Path:
    """The file of that name, or else the shipped one: a recipe's `checkpoints/…` works from any folder."""
    path = Path(name)
    own = shipped("checkpoints").parent / path
    return own if not path.exists() and path.parts[:1] == ("checkpoints",) and own.is_file() else path


def new_folder(parent: Path, prefix: str, label: str = "") -> Path:
    """Create and return a dated folder that no other run uses. A `label` follows the date."""
    parent.mkdir(parents=True, exist_ok=True)
    stem = f"{prefix}-{time.strftime('%Y%m%d-%H%M%S')}" + (f"-{label}" if label else "")
    folder, attempt = parent / stem, 1
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            attempt += 1
            folder = parent / f"{stem}-{attempt}"


def read_text(path: Path, most_bytes: int) -> str:
    """Read UTF-8, or the UTF-16 or UTF-32 that a byte-order mark declares."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    require(len(data) <= most_bytes, f"{path} is larger than the limit of {most_bytes / 1e6:g} MB")
    encoding = "utf-8-sig"
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encoding = "utf-32"
    elif data.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text (byte {error.start}); save it as UTF-8") from error
