"""Keeping XMP true: what it says of parts that are not carried over, or of the old geometry, is removed."""

import re
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from bpp.images.picture import Grid, Picture

# Each pattern is searched for in a property's namespace followed by its name.
_OF_THE_OLD_FILE = {
    "HDR gain map": r"hdr-gain-map|HDRGainMap|ns\.apple\.com/pixeldatainfo",
    "motion photo's video": r"/camera/(MotionPhoto|MicroVideo)",
    "depth map or second view": r"photos/1\.0/(depthmap|image|audio)/|photos/dd/",
    "list of embedded media": r"photos/1\.0/container/",
    "extended XMP": r"HasExtendedXMP$",
    "XMP thumbnail": r"xap/1\.0/Thumbnails$",
}
_OF_THE_OLD_GEOMETRY = {
    "XMP regions, such as faces": r"schemas/regions/Regions$|/RegionInfo$|ImageRegion$|/Subject(Area|Location)$",
    "XMP panorama geometry": r"photos/1\.0/panorama/",
    "XMP crop": r"camera-raw-settings/1\.0/(Has)?Crop",
    "XMP size and resolution": r"/(ImageWidth|ImageLength|Pixel[XY]Dimension|(FocalPlane)?[XY]Resolution)$",
}
_OF_THE_OLD_FRAME = {"XMP focal length for 35 mm film": r"/FocalLengthIn35mmFilm$"}


def corrected_xmp(picture: Picture) -> tuple[bytes | None, list[str]]:
    """The XMP for this picture's pixels, and the names of what had to be removed."""
    if not picture.xmp:
        return None, []
    moved = picture.grid != Grid() or picture.orientation != 1
    claims = _OF_THE_OLD_FILE | (_OF_THE_OLD_GEOMETRY if moved else {})
    claims |= _OF_THE_OLD_FRAME if picture.grid.cropped else {}
    try:
        document = minidom.parseString(picture.xmp.rstrip(b"\0"))
    except (ExpatError, ValueError, LookupError):  # no reader will find a claim in it either
        return picture.xmp, []
    removed = {}
    for element in document.getElementsByTagName("*"):
        for node in (*element.attributes.values(), element):
            name = f"{node.namespaceURI}{node.localName}"
            if claim := next((claim for claim, pattern in claims.items() if re.search(pattern, name)), None):
                removed[claim] = True
                if isinstance(node, minidom.Attr):
                    element.removeAttributeNode(node)
                elif element.parentNode:
                    element.parentNode.removeChild(element)
    if not removed:
        return picture.xmp, []
    return "".join(node.toxml() for node in document.childNodes).encode(), list(removed)
