"""One matrix, such as a kernel, in a NumPy, MATLAB, picture or text file."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bpp.images.foreign import foreign_format, refusal
from bpp.images.formats import recognise
from bpp.images.optics import Optics
from bpp.images.picture import Sampling
from bpp.images.read import read_sampling, read_shape, read_stack
from bpp.images.sources import looks_like_picture
from bpp.images.tables import parse_table
from bpp.runtime.errors import InputError, first_line, require
from bpp.runtime.files import read_text
from bpp.runtime.writing import writing

EXACT_ENDINGS = (".npy", ".csv")
VOLUME_ENDINGS = (".npy", ".tif", ".tiff")

MOST_TEXT_BYTES, MOST_MATLAB_VALUES = 4_000_000, 20_000_000


def matrix_file(spec: str) -> tuple[Path, int | None]:
    """From `FILE`, or `FILE:INDEX` for one of several matrices, counted from 0."""
    name, _, index = spec.rpartition(":")
    indexed = name and re.fullmatch(r"\d{1,9}", index) and not os.path.exists(spec)
    return (Path(name), int(index)) if indexed else (Path(spec), None)


def read_matrix(spec: str, longest_side: int = 255) -> NDArray[Any]:
    """A picture or an array with a longer side is refused from its header."""
    path, chosen = matrix_file(spec)
    require(os.path.isfile(path), f"{path}: no such file")
    try:
        matrices = _read_all(path, longest_side)
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"{path}: truncated or damaged ({first_line(error)})") from error
    require(matrices, f"{path} holds no matrix")
    choices = f"{path} holds {len(matrices)}; choose from {path}:0 to {path}:{len(matrices) - 1}"
    require(len(matrices) == 1 if chosen is None else chosen < len(matrices), choices)
    return matrices[chosen or 0]


def write_matrix(
    path: Path, matrix: NDArray[np.float64], error: float = 0.0, overwrite: bool = True, amount: float = 1.0
) -> None:
    """In one of `EXACT_ENDINGS`, which `read_matrix` gives back to the last digit.

    An estimate's `error` follows as a comment line, which NumPy passes over in both formats. If the `amount` of it
    to undo is not all, that follows too.
    """
    with writing(path, overwrite) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, matrix)
        else:
            np.savetxt(file, matrix, fmt="%.17e", delimiter=",")
        if error:
            stated = f"1: error {error:.4f}" if amount == 1 else f"2: error {error:.4f} amount {amount:.4f}"
            file.write(f"# bpp kernel, version {stated}\n".encode())


def write_psfs(path: Path, psfs: list[NDArray[np.float64]], voxel: tuple[float | None, ...], overwrite: bool) -> None:
    """The 3-D PSF of each channel, in one of `VOLUME_ENDINGS`. Only a TIFF holds several, and the voxels' size."""
    if path.suffix.lower() == ".npy":
        return write_matrix(path, psfs[0], overwrite=overwrite)
    import tifffile

    shape = np.max([psf.shape for psf in psfs], axis=0)
    befores = [shape // 2 - np.floor_divide(psf.shape, 2) for psf in psfs]
    padded = [np.pad(psf, np.transpose([at, shape - at - psf.shape])) for psf, at in zip(psfs, befores, strict=True)]
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", voxel, strict=True) if size}
    with writing(path, overwrite) as file:
        tifffile.imwrite(file, np.stack(padded), ome=True, photometric="minisblack", metadata={"axes": "CZYX", **sizes})


def stated_error_and_amount(spec: str) -> tuple[float, float]:
    """The `error` and the `amount` that `write_matrix` gave this file, or 0 and 1."""
    path = Path(spec)
    if path.suffix.lower() not in EXACT_ENDINGS or not path.is_file():
        return 0.0, 1.0
    # A spreadsheet parts the line at its comma.
    line = rb"# bpp kernel\W+version (\d+)(?:: error (0\.\d+)(?: amount (0\.\d+))?)?"
    stated = re.search(line, path.read_bytes()[-1000:])
    require(not stated or stated[1] in (b"1", b"2"), f"{path} has a newer format version; upgrade block-phila")
    return (float(stated[2] or 0), float(stated[3] or 1)) if stated else (0.0, 1.0)


def stated_sampling(spec: str) -> Sampling:
    """What the header of a FITS file says of the size of its pixels. Other formats say nothing."""
    path = Path(spec)
    return read_sampling(path) if os.path.isfile(path) and recognise(path).name == "FITS" else Sampling()


def stated_voxel(spec: str) -> tuple[float | None, ...]:
    """The depth, height and width in micrometres that the file of a 3-D PSF states."""
    path = matrix_file(spec)[0]
    return (read_stack(path).optics if looks_like_picture(path) else Optics()).voxel


def _read_all(path: Path, longest_side: int) -> list[NDArray[Any]]:
    with path.open("rb") as file:
        head = file.read(16)

    def require_side(*shape: int) -> None:
        require(
            max(shape, default=0) <= longest_side,
            f"it is {max(shape, default=0)} px a side, over the limit of {longest_side}",
        )

    if recognise(path).name == "NPY":
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        require_side(*stored.shape)
        return [np.array(stored)]
    if head.startswith(b"MATLAB 7.3"):
        return _read_hdf5(path)
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        from scipy.io import loadmat, whosmat

        _require_few(max(path.stat().st_size // 8, sum(math.prod(shape) for _, shape, _ in whosmat(path))))
        return [matrix for key, value in loadmat(path).items() if not key.startswith("__") for matrix in _unpack(value)]
    if looks_like_picture(path):
        require_side(*read_shape(path, math.inf))
        picture = read_stack(path, longest_side**3 / 1e6)
        if picture.channel_count > 1 and len(picture.planes) > 1:  # a 3-D PSF for each channel
            return list(np.moveaxis(picture.pixels[..., 0], picture.plane_axes.index("C"), 0))
        if picture.is_plain and "SYX" not in picture.axes:
            return [picture.pixels.mean(axis=-1)]
        require(picture.stored().squeeze().ndim < 4, "it has four axes or more; give a field of PSFs as a .npy file")
        return [picture.stored().squeeze()]
    if name := foreign_format(path):
        raise InputError(refusal(name))
    return [parse_table(read_text(path, MOST_TEXT_BYTES))]


def _require_few(values: int) -> None:
    require(values <= MOST_MATLAB_VALUES, f"it holds over {MOST_MATLAB_VALUES:,} numbers; save the matrix by itself")


def _unpack(value: Any) -> Iterator[NDArray[Any]]:
    """The matrices in a MATLAB variable: itself, its cells, or the pages of a stack. Scalars are passed over."""
    value = np.asarray(value)
    if value.dtype == object:
        for cell in value.ravel(order="F"):
            yield from _unpack(cell)
    elif value.dtype.kind in "buif" and value.size > 1:
        yield from np.moveaxis(value, 2, 0) if value.ndim == 3 else [value]


def _read_hdf5(path: Path) -> list[NDArray[Any]]:
    import h5py

    matrices: list[NDArray[Any]] = []
    with h5py.File(path) as file:
        for variable in (item for item in file.values() if isinstance(item, h5py.Dataset)):
            _require_few(variable.size)
            cells = [file[cell] for cell in variable[()].ravel()] if variable.dtype == object else [variable]
            _require_few(sum(cell.size for cell in (*matrices, *cells)))
            for cell in cells:
                matrices += _unpack(cell[()].T)  # MATLAB stores columns first
    return matrices
