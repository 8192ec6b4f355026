"""The one way that bpp writes a file: whole or not at all, and never over a file that it may not replace."""

import errno
import io
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, cast

from bpp.runtime.errors import InputError, require

Replaceable = bool | Callable[[Path], bool]
"""Whether a file that has the name by the time the new one is ready may be replaced, or a test of that file."""


@contextmanager
def writing(path: Path, replace: Replaceable = True) -> Iterator[BinaryIO]:
    """Yield a file that takes the name `path` once all of it is on the disk. Otherwise an `OSError` names `path`."""
    with scratch_for(path, replace) as scratch, scratch.open("wb") as file:
        checked = _CheckedFile(file)
        try:
            yield cast(BinaryIO, checked)
        finally:
            if checked.failure:  # the library may have swallowed it, or raised something vaguer
                raise checked.failure


@contextmanager
def scratch_for(path: Path, replace: Replaceable = True) -> Iterator[Path]:
    """`writing`, for a library that must open the file itself and is known to report a short write."""
    # In a folder of its own, since safetensors puts a further scratch file beside it.
    scratch = path.with_name(_scratch_name(path, uuid.uuid4().hex)) / "file"
    try:
        scratch.parent.mkdir(parents=True)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if replace is True or (callable(replace) and path.is_file() and replace(path)):
            os.replace(scratch, path)
        else:
            _rename_unless_taken(scratch, path)
        _flush_folder(path.parent)
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        shutil.rmtree(scratch.parent, ignore_errors=True)


class WriteError(OSError):
    """A file could not be written. Whatever had its name is untouched."""

    def __str__(self) -> str:
        return f"cannot write {self.filename}: {self.strerror}"


def name_taken(path: Path) -> WriteError:
    return WriteError(errno.EEXIST, "another file took this name during the run; --overwrite replaces it", str(path))


def discard_scratch(path: Path) -> None:
    """Remove what a process that was killed while writing `path` has left."""
    for scratch in path.parent.glob(_scratch_name(path, "*")):
        shutil.rmtree(scratch, ignore_errors=True)


def require_writable(path: Path) -> None:
    """Check that a file could be created at `path`, leaving nothing behind."""
    try:
        require(not path.is_dir(), f"cannot write {path}: it is a folder")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        require(folder.is_dir(), f"cannot write {path}: {folder} is not a folder")
        # Not `tempfile`, which on Windows takes a refusal for a name that is in use, and tries others for hours.
        probe = folder / f".{uuid.uuid4().hex}.probe"
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


class _CheckedFile(io.BufferedIOBase):
    """A file without a descriptor. Given one, NumPy and Pillow write to it themselves, and miss a short write."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def write(self, data: Any) -> int:
        return self._checked(self._file.write, data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._checked(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def _checked(self, call: Callable[..., int], *arguments: Any) -> int:
        try:
            return call(*arguments)
        except OSError as error:
            self.failure = error
            raise


def _rename_unless_taken(scratch: Path, path: Path) -> None:
    """A link tests the name and takes it in one step. Some file systems, such as a memory card's, have no links."""
    try:
        os.link(scratch, path)
    except OSError:
        if os.path.lexists(path):
            raise name_taken(path) from None
        os.rename(scratch, path)


def _flush_folder(folder: Path) -> None:
    """Make a new name last through a power cut, where the system has a way to ask for that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _scratch_name(path: Path, unique: str) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):x}-{unique}.part"
