"""Formats that bpp does not read. They are known by name, so that a sound file is never called damaged."""

import re
from pathlib import Path

from bpp.images.formats import first_bytes

_SIGNATURES = {
    "DICOM": rb".{128}DICM",
    "NIfTI": rb".{344}n[i+]1\0|....n[i+]2\0",
    "XISF": rb"XISF0100",
    "SER": rb"LUCAM-RECORDER",
    "NRRD": rb"NRRD000",
    "HDF5": rb"\x89HDF\r\n",
    "OpenEXR": rb"\x76\x2f\x31\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "GIMP XCF": rb"gimp xcf",
    "PDF": rb"%PDF-",
    "SVG": rb"[^\0]*<svg",
    "video": rb"....ftyp(qt|mp4|iso|M4V|3gp)|RIFF....AVI |\x1a\x45\xdf\xa3",
}
_ENDINGS = {
    "DICOM": ".dcm .dicom .ima",
    "SER": ".ser",
    "MRC from before 2000": ".mrc .mrcs",
    "MetaImage": ".mha .mhd",
    "Gatan": ".dm3 .dm4",
    "Olympus": ".oib .oif .oir",
    "NumPy archive": ".npz",
}
"""For formats whose files need not begin with a signature."""
_ZARR_FILES = (".zarray", ".zgroup", "zarr.json")


def foreign_format(path: Path) -> str | None:
    """The name of the format of a file or a Zarr folder, if it is one of these."""
    if path.is_dir():
        return "Zarr" if any((path / name).is_file() for name in _ZARR_FILES) else None
    head = first_bytes(path, unpacked=True)
    signed = (name for name, signature in _SIGNATURES.items() if re.match(signature, head, re.DOTALL))
    named = (name for name, endings in _ENDINGS.items() if path.suffix.lower() in endings.split())
    return next(signed, None) or next(named, None)


def refusal(name: str) -> str:
    return f"its format is {name}, which bpp does not read; convert it to TIFF"
