"""Microscopes' own files. Zeiss's library and mrcfile write theirs, and a LIF is put together here."""

import struct
import sys
from pathlib import Path

import mrcfile
import nd2
import numpy as np
import ome_types
import pytest
import tifffile
from pylibCZIrw import czi

from bpp.images.read import read_stack

UNCHANGED = ("--task", "denoise", "--noise-level", 0, "--log-dir", "none")


def values(*shape):
    return np.random.default_rng(len(shape)).integers(100, 200, shape).astype(np.uint16)


def write_lif(name, images):
    """`images` has a Z×C×Y×X array of 16 bits for each name."""
    elements, blocks = "", b""
    for number, (title, array) in enumerate(images.items()):
        depth, channels, height, width = array.strides[0], array.shape[1], *array.shape[2:]
        axes = (1, width, 2, 1e-7), (2, height, 2 * width, 1e-7), (3, len(array), depth, 3e-7)
        described = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" '
            f'Max="65535" Unit="" LUTName="{lut}" IsLUTInverted="0" BytesInc="{index * array.strides[1]}" BitInc="0"/>'
            for index, lut in enumerate(["Blue", "Green"][:channels])
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" '
            f'Length="{step * (count - 1)}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for axis, count, stride, step in axes
        )
        elements += (
            f'<Element Name="{title}" UniqueID="{number}"><Data><Image><ImageDescription><Channels>{described}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
            '<Attachment Name="HardwareSetting"><ATLCameraSettingDefinition NumericalAperture="1.3" '
            f'RefractionIndex="1.46"/></Attachment></Image></Data><Memory Size="{array.nbytes}" '
            f'MemoryBlockID="Block{number}"/><Children/></Element>'
        )
        label = f"Block{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 0x70, 14 + len(label), 0x2A, array.nbytes, 0x2A, len(label) // 2)
        blocks += label + array.tobytes()
    text = f'<LMSDataContainerHeader Version="2"><Element Name="all"><Data/><Children>{elements}</Children></Element>'
    xml = f"{text}</LMSDataContainerHeader>".encode("utf-16-le")
    Path(name).write_bytes(struct.pack("<IIBI", 0x70, 5 + len(xml), 0x2A, len(xml) // 2) + xml + blocks)


def pixels_of(path):
    """Validated against OME's schema by another library."""
    return ome_types.from_tiff(path).images[0].pixels


def test_each_series_of_a_lif_gets_an_output_and_can_be_named_alone(cli):
    images = {"first": values(3, 2, 16, 20), "second &amp; last": values(2, 1, 24, 16)}
    write_lif("a.lif", images)
    assert cli("--image", "a.lif", *UNCHANGED).status == 0
    assert np.array_equal(tifffile.imread("restored/a-0.ome.tif"), images["first"].swapaxes(0, 1))
    assert np.array_equal(tifffile.imread("restored/a-1.ome.tif"), images["second &amp; last"][:, 0])
    assert [channel.name for channel in pixels_of("restored/a-0.ome.tif").channels] == ["Blue", "Green"]
    optics = read_stack(Path("restored/a-1.ome.tif")).optics
    assert (*optics.voxel, optics.aperture, optics.immersion) == pytest.approx((0.3, 0.1, 0.1, 1.3, 1.46))
    assert "all 2 outputs are finished" in cli("--image", "a.lif", *UNCHANGED, "--resume").out
    assert "several pictures need a folder" in cli("--image", "a.lif", "--output", "b.tif").err
    assert cli("--image", "a.lif:1", *UNCHANGED, "--output", "b.tif").status == 0
    assert np.array_equal(tifffile.imread("b.tif"), tifffile.imread("restored/a-1.ome.tif"))
    assert "a.lif:0 to a.lif:1" in cli("--image", "a.lif:2", *UNCHANGED).err


def test_each_scene_of_a_czi_has_its_own_tiles(cli):
    scenes = values(2, 2, 3, 16, 24)
    with czi.create_czi("a.czi") as file:
        for scene, channel, depth, left in np.ndindex(2, 2, 3, 2):
            tile = scenes[scene, channel, depth, :, 12 * left : 12 * left + 12, None].copy()
            file.write(
                tile, (50_000 * scene + 12 * left, 7000 * scene), {"C": channel, "Z": depth, "T": 0}, scene=scene
            )
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=1e-7, scale_y=1e-7, scale_z=4e-7)
    assert cli("--image", "a.czi", *UNCHANGED).status == 0
    for scene in (0, 1):
        assert np.array_equal(tifffile.imread(f"restored/a-{scene}.ome.tif"), scenes[scene])
    pixels = pixels_of("restored/a-1.ome.tif")
    assert [channel.name for channel in pixels.channels] == ["DAPI", "GFP"]
    assert (pixels.physical_size_z, pixels.physical_size_x) == pytest.approx((0.4, 0.1))


@pytest.mark.parametrize("dtype", ["int8", "uint16", "float16", "float32"])
def test_an_mrc_keeps_its_values_and_its_voxels(cli, dtype):
    volume = (values(3, 16, 20) - 100).astype(dtype)
    mrcfile.write("a.mrc", volume, voxel_size=(800, 900, 2500))
    assert cli("--image", "a.mrc", *UNCHANGED).status == 0
    assert np.allclose(tifffile.imread("restored/a.ome.tif"), volume, atol=1e-3)
    assert read_stack(Path("restored/a.ome.tif")).optics.voxel == pytest.approx((0.25, 0.09, 0.08))


def test_each_position_of_an_nd2_is_a_series(cli, monkeypatch):
    """No library writes ND2, so the reader's own class is given an array and the attributes that bpp asks for."""
    stored = values(2, 3, 2, 16, 20)

    class File:
        sizes, metadata, experiment = dict(zip("PZCYX", stored.shape, strict=True)), None, ()
        __init__ = __exit__ = lambda *_: None
        __enter__ = lambda self: self  # noqa: E731
        asarray = lambda self, position: stored[position : position + 1]  # noqa: E731

    monkeypatch.setattr(nd2, "ND2File", File)
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    assert cli("--image", "a.nd2", *UNCHANGED).status == 0
    assert np.array_equal(tifffile.imread("restored/a-1.ome.tif"), stored[1].swapaxes(0, 1))


def test_a_missing_library_is_named_with_its_extra_and_a_cut_file_is_called_damaged(cli, monkeypatch):
    mrcfile.write("a.mrc", values(3, 16, 20))
    Path("b.mrc").write_bytes(Path("a.mrc").read_bytes()[:1500])
    assert "damaged" in cli("--image", "b.mrc").err
    monkeypatch.delitem(sys.modules, "bpp.images.formats.microscopes.mrc")
    monkeypatch.setitem(sys.modules, "mrcfile", None)
    assert "block-phila[microscopy]" in cli("--image", "a.mrc").err
