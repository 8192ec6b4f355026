"""OME-XML: the part of it that describes one file, and what a crop or an enlargement keeps true of that."""

from pathlib import Path
from typing import Any
from xml.dom import minidom

import numpy as np
import tifffile

from bpp.images.picture import Grid


def own_description(path: Path, description: str) -> str | None:
    """The OME-XML of the images that have planes in this file. None if it lies in another file that is not there.

    In a set with a file for each position, every file describes all positions, or points to one that does.
    """
    document = minidom.parseString(description)
    own_id = _root(document).getAttribute("UUID")
    for pointer in _all(document, "BinaryOnly"):
        master = path.with_name(Path(pointer.getAttribute("MetadataFile")).name or path.name)
        if master == path or not master.is_file():
            return None
        is_xml = master.suffix.lower() in (".ome", ".xml")
        document = minidom.parseString(master.read_bytes() if is_xml else tifffile.tiffcomment(master) or "")
        _root(document).setAttribute("UUID", own_id)

    def is_here(planes: Any) -> bool:
        for file in _all(planes, "UUID"):
            file_id = "".join(text.data for text in file.childNodes).strip()
            return file_id == own_id if own_id else file.getAttribute("FileName").lower() == path.name.lower()
        return True

    images = _all(document, "Image")
    others = [image for image in images if not any(map(is_here, _all(image, "TiffData")))]
    if len(others) < len(images):
        names = {image.getAttribute("ID") for image in others}
        _remove([*others, *(link for link in _all(document, "ImageRef") if link.getAttribute("ID") in names)])
    return document.toxml()


def corrected(description: str, axes: str, array: Any, grid: Grid) -> tuple[str, list[str]]:
    """For images like `array`, whose planes follow each other in one new file. With the names of what was removed."""
    document, removed = minidom.parseString(description), []
    if _root(document).hasAttribute("UUID"):  # it names the old file
        _root(document).removeAttribute("UUID")
    planes = int(np.prod([length for axis, length in zip(axes, array.shape, strict=True) if axis not in "YXS"]))
    for index, pixels in enumerate(_all(document, "Pixels")):
        for axis in "XY":
            pixels.setAttribute(f"Size{axis}", str(array.shape[axes.index(axis)]))
            if grid.zoom != 1 and (size := pixels.getAttribute(f"PhysicalSize{axis}")):
                pixels.setAttribute(f"PhysicalSize{axis}", repr(float(size) / grid.zoom))
        bits = pixels.getAttribute("SignificantBits")
        if bits and array.dtype.kind != "f" and int(array.max()).bit_length() > int(bits):  # a sharpened peak
            pixels.setAttribute("SignificantBits", str(8 * array.itemsize))
        if old := _all(pixels, "TiffData"):
            new = pixels.insertBefore(document.createElementNS(old[0].namespaceURI, old[0].tagName), old[0])
            new.setAttribute("IFD", str(index * planes))
            new.setAttribute("PlaneCount", str(planes))
            _remove(old)
    if grid != Grid() and _all(document, "ROI"):
        _remove([*_all(document, "ROI"), *_all(document, "ROIRef")])
        removed.append("OME regions of interest")
    # Programs differ on whether a stage position is the frame's corner or its centre, so it cannot be corrected.
    if not grid.keeps_frame:
        named = (("Plane", "Position"), ("StageLabel", ""), ("WellSample", "Position"))
        places = [(one, prefix + axis) for tag, prefix in named for one in _all(document, tag) for axis in "XY"]
        for element, name in (place for place in places if place[0].hasAttribute(place[1])):
            element.removeAttribute(name)
            removed.append("OME stage positions")
    return document.toxml("UTF-8").decode(), removed


def _root(document: Any) -> Any:
    return document.documentElement


def _all(parent: Any, tag: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", tag))


def _remove(elements: list[Any]) -> None:
    for element in elements:
        element.parentNode.removeChild(element)
