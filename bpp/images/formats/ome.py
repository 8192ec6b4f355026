"""OME-XML: the part of it that describes one file, and what a crop or an enlargement keeps true of that."""

import math
import re
from pathlib import Path
from typing import Any
from xml.dom import minidom

import numpy as np
import tifffile

from bpp.images.optics import IMMERSIONS, Optics, micrometres, positive
from bpp.images.picture import Grid, Picture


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
        if array.dtype == np.float32:  # a restored volume's type may be wider than its file's
            pixels.setAttribute("Type", "float")
        if bits and (array.dtype.kind == "f" or int(array.max()).bit_length() > int(bits)):  # a sharpened peak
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


def describe(picture: Picture, name: str, lens: Optics, channel_names: tuple[str, ...], seconds: float | None) -> str:
    """The OME-XML of one image that came from another format."""
    stated: dict[str, Any] = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", lens.voxel, strict=True) if size}
    stated |= {"TimeIncrement": seconds} if seconds else {}
    xml, stored = tifffile.OmeXml(), picture.stored()
    *planes, height, width, samples = picture.pixels.shape
    xml.addimage(
        stored.dtype, stored.shape, (math.prod(planes), 1, 1, height, width, samples), axes=picture.axes, **stated
    )
    document = minidom.parseString(xml.tostring())
    root, image = _root(document), _all(document, "Image")[0]

    def insert(parent: Any, tag: str, before: Any, **attributes: object) -> Any:
        element = parent.insertBefore(document.createElementNS(root.namespaceURI, tag), before)
        _set(element, attributes)
        return element

    _set(image, {"Name": name})
    for key, values in (("Name", channel_names), ("EmissionWavelength", lens.wavelengths)):
        for channel, value in zip(_all(image, "Channel"), values, strict=False):
            _set(channel, {key: value})
    if lens.aperture or lens.immersion:
        pixels, instrument = _all(image, "Pixels")[0], insert(root, "Instrument", image, ID="Instrument:0")
        insert(instrument, "Objective", None, ID="Objective:0", LensNA=lens.aperture)
        insert(image, "InstrumentRef", pixels, ID="Instrument:0")
        insert(image, "ObjectiveSettings", pixels, ID="Objective:0", RefractiveIndex=lens.immersion)
    return document.toxml("UTF-8").decode()


def _set(element: Any, attributes: dict[str, object]) -> None:
    """Those that have a value, without the control characters that XML cannot hold."""
    for key, value in attributes.items():
        if value:
            element.setAttribute(key, re.sub(r"[\0-\x1f]", " ", str(value)))


def optics(description: str) -> Optics:
    """Those of its first image."""
    document = minidom.parseString(description)
    image = _all(document, "Image")[0]
    pixels, settings, objectives = (
        _all(image, "Pixels")[0],
        _all(image, "ObjectiveSettings"),
        _all(document, "Objective"),
    )
    if settings:
        objectives = [one for one in objectives if one.getAttribute("ID") == settings[0].getAttribute("ID")]
    used = [*settings, *(objectives if len(objectives) == 1 else [])]
    stated = {name: value for element in used for name, value in element.attributes.items()}

    def length(element: Any, name: str, unit: str) -> float | None:
        return micrometres(element.getAttribute(name), element.getAttribute(f"{name}Unit") or unit)

    depth, height, width = (length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    named = (IMMERSIONS.get(stated.get(key, "").lower().removesuffix("dipping")) for key in ("Medium", "Immersion"))
    emitted = (length(channel, "EmissionWavelength", "nm") for channel in _all(pixels, "Channel"))
    return Optics(
        voxel=(depth, height, width),
        aperture=positive(stated.get("LensNA")),
        immersion=positive(stated.get("RefractiveIndex")) or next(filter(None, named), None),
        wavelengths=tuple(wavelength and 1e3 * wavelength for wavelength in emitted),
    )


def _root(document: Any) -> Any:
    return document.documentElement


def _all(parent: Any, tag: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", tag))


def _remove(elements: list[Any]) -> None:
    for element in elements:
        element.parentNode.removeChild(element)
