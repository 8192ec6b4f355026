"""What the cards of a FITS header say of its pixels, and what stays true of a restored, cropped or larger picture."""

import math
import re
from typing import Any

from bpp.images.picture import Grid, Sampling

_STATISTICS = (
    r"DATAMD5|(DATA|GOOD|IMG|PIX|IRAF-)_?(MEAN|MED|MEDIAN|MODE|RMS|SIG|STD|SKEW|KURT|AVG)|(GOOD|IRAF-)(MIN|MAX)"
    r"|MEAN|MEDIAN|AVERAGE|STDDEV|STDEV|SKYSIG|SKYRMS|SKYNOISE|BKGRMS|NOISE\d?|FWHM|HFR|HFD"
)
"""Measured on the old values."""
_LAYOUT = r"[XY]ORGSUBF|NGOODPIX|(CPDIS|CQDIS|CPERR|CQERR|D2IMDIS|D2IMERR|D2IM|DP|DQ)[12]A?(\..*)?|D2IMEXT|AXISCORR"
"""The place on the sensor, and distortion tables in other units, which are indexed by the old pixels."""
_SECTION = r"\[\s*\d+\s*:\s*\d+\s*,\s*\d+\s*:\s*\d+\s*\]"
_PHOTOMETRY = r"MAGZPT|MAGZP|MAGZERO|ZEROPT|ZPT|ZP|PHOTZP|PHOTFLAM|PHOTFNU|FLUXMAG0|NMGY"
"""An enlarged picture keeps its values, so a star's sum grows, and these no longer give its brightness."""

_ARCSECONDS = ("PIXELSCL", "PIXSCALE", "PIXSCAL1", "SECPIX", "SECPIX1")
_PIXEL_SIZES = r"PIXELSCL|PIXSCAL[E12]|SECPIX[12]?|SCALE|IDCSCALE|[XY]PIXSZ|[XY]PIXELSZ|PIXSIZE[12]?"
_POWERS_OF_ZOOM = {
    rf"(CDELT[12]|CD\d_[12]|PC[3-9]_[12])[A-Z]?|{_PIXEL_SIZES}": -1,
    r"PIXAR_(SR|A2)": -2,
    r"PC[12]_[3-9][A-Z]?|LTM[12]_[12]|[AB]_DMAX|OBJCT[XY]|OVERSAMP|DET_SAMP": 1,
}
MOSAIC_CARDS = ("BAYERPAT", "COLORTYP", "XBAYROFF", "YBAYROFF", "BAYOFFX", "BAYOFFY")


def correct(header: Any, grid: Grid, size: tuple[int, int]) -> list[str]:
    """Make `header` true of new pixels of this width and height. Returns the keywords that had to be removed."""
    moved = grid != Grid()
    outdated = "|".join([_STATISTICS, *([_LAYOUT] if moved else []), *([_PHOTOMETRY] if grid.zoom != 1 else [])])
    removed = [
        card.keyword for card in header.cards if re.fullmatch(outdated, card.keyword) or (moved and _is_section(card))
    ]
    for key in removed:
        header.remove(key, ignore_missing=True)
    if moved:
        _add_defaults(header)
        for key in list(header):
            if _is_number(header[key]) and (value := _moved(key, header[key], grid)) != header[key]:
                header[key] = int(value) if isinstance(header[key], int) and value == int(value) else value
        header.update({key: side for key, side in zip(("IMAGEW", "IMAGEH"), size, strict=True) if key in header})
    return list(dict.fromkeys(key.partition(".")[0] for key in removed))


def sampling(header: Any) -> Sampling:
    """`DET_SAMP` and `OVERSAMP` are those of STScI's PSF programs, where the first says how this unit is sampled."""
    stated = [header[key] for key in _ARCSECONDS if _is_number(header.get(key))]
    if str(header.get("CTYPE1", "")).startswith(("RA--", "DEC-", "GLON", "ELON")):
        unit = {"arcsec": 1, "arcmin": 60}.get(str(header.get("CUNIT1", "")).strip(), 3600)
        stated[:0] = [unit * step for step in [_first_axis_step(header)] if step]
    factors = [header[key] for key in ("DET_SAMP", "OVERSAMP") if _is_number(header.get(key)) and header[key] > 0]
    return Sampling(next((abs(value) for value in stated if value), None), factors[0] if factors else 1)


def _first_axis_step(header: Any) -> float:
    def number(key: str, default: float = 0.0) -> float:
        return header[key] if _is_number(header.get(key)) else default

    by_matrix = math.hypot(number("CD1_1"), number("CD2_1"))
    return by_matrix or math.hypot(number("CDELT1") * number("PC1_1", 1), number("CDELT2") * number("PC2_1"))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_section(card: Any) -> bool:
    """Such as `DATASEC = '[1:2048,1:4096]'`."""
    return card.keyword not in ("HISTORY", "COMMENT", "") and bool(re.search(rf"'\s*{_SECTION}\s*'", card.image))


def _add_defaults(header: Any) -> None:
    """Write out the values that a coordinate system leaves to the standard, since they are about to change."""
    for system in {found[1] for key in header if (found := re.fullmatch(r"(?:CRPIX|CRVAL|CTYPE)[12]([A-Z]?)", key))}:
        for axis in "12":
            header.setdefault(f"CRPIX{axis}{system}", 0.0)
            if not any(re.fullmatch(rf"CD\d_\d{system}", key) for key in header):
                header.setdefault(f"CDELT{axis}{system}", 1.0)
    if any(re.fullmatch(r"LTV[12]|LTM[12]_[12]", key) for key in header):
        for key, default in (("LTV1", 0.0), ("LTV2", 0.0), ("LTM1_1", 1.0), ("LTM2_2", 1.0)):
            header.setdefault(key, default)


def _moved(key: str, value: float, grid: Grid) -> float:
    """The value of one card for pixels of another size or origin. FITS counts pixels from 1, and columns first."""
    if place := re.fullmatch(r"CRPIX([12])[A-Z]?|LTV([12])", key):
        return grid.zoom * (value - 1) + grid.shift["1" in place.groups()] + 1
    if corner := re.fullmatch(r"CNPIX([12])", key):  # of a Digitized Sky Survey cut-out on its plate
        return grid.zoom * (value + 0.5) - 0.5 - grid.shift[corner[1] == "1"]
    if term := re.fullmatch(r"[AB]P?_(\d)_(\d)", key):  # SIP's polynomial distortion
        return value * grid.zoom ** (1 - int(term[1]) - int(term[2]))
    return value * grid.zoom ** next((n for keys, n in _POWERS_OF_ZOOM.items() if re.fullmatch(keys, key)), 0)
