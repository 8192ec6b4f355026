import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image
from scipy import ndimage

import bpp
from bpp.operators.kernels import named_kernel
from bpp.prior.network import FrozenNetwork
from tests.helpers import camera, found, photo, psnr, save

QUICK = {"task": "denoise", "noise_level": 0.05, "max_sweeps": 0}


def strip(kernel="gaussian:0", noise=0.01):
    """40×200, so that a crop and its margin are a part of it."""
    return camera(photo(72, 232, top=80, left=110), named_kernel(kernel), noise)[0]


def holes():
    mask = np.zeros((40, 200), bool)
    mask[10:30, 70:130] = True
    return mask


def starry():
    sky = np.full((40, 200), 20.0)
    sky[[20, 22, 12, 25], [105, 30, 66, 180]] = 3e4
    return np.random.default_rng(0).poisson(ndimage.gaussian_filter(sky, 1.5)).astype(np.uint16)


@pytest.mark.parametrize(
    ("picture", "options"),
    [
        (strip("gaussian:1.6"), {}),
        (strip(noise=0.06), {"task": "denoise"}),
        (strip()[:20], {"task": "sr", "max_sweeps": 3}),
        (strip(), {"task": "inpaint", "mask": holes()}),
        (strip(), {"task": "sr", "scale": 3, "simulate": True, "max_sweeps": 3}),
        (strip(), {"simulate": True, "boundary": "circular", "max_sweeps": 1}),
        (starry(), {"kernel": "gaussian:1.5", "gain": 1, "offset": 0, "read_noise": 0, "max_sweeps": 2}),
    ],
    ids=["deblur", "denoise", "sr", "inpaint", "simulated", "circular", "stars"],
)
def test_a_crop_shows_what_the_whole_run_gives(picture, options):
    whole, part = bpp.restore(picture, **options), bpp.restore(picture, crop=(91, 5, 23, 14), **options)
    zoom = round(whole.image.shape[1] / 200)
    expected, white = whole.image[5 * zoom : 19 * zoom, 91 * zoom : 114 * zoom], max(255, whole.image.max())
    assert part.image.shape == expected.shape
    assert psnr(part.image / white, expected / white) > 42
    assert all(part.settings[key] == whole.settings[key] for key in ("kernel", "noise_level", "sigma", "rho"))
    if options.get("simulate"):
        assert part.psnr == pytest.approx(psnr(part.image, picture[5:19, 91:114]), abs=0.05)


def test_the_network_sees_no_more_for_a_larger_picture(monkeypatch):
    areas, residual = [], FrozenNetwork.residual
    monkeypatch.setattr(FrozenNetwork, "residual", lambda *args: areas.append(args[1].numel()) or residual(*args))
    for side in (200, 400):
        bpp.restore(photo(side, side, top=0, left=0), crop="80,80,16,16", **QUICK)
    assert areas[: len(areas) // 2] == areas[len(areas) // 2 :] and max(areas) < 3 * 100**2


@pytest.mark.parametrize(
    ("crop", "cause"),
    [
        ("190,0,11,5", "which is 200×40"),
        ("0,40,1,1", "which is 200×40"),
        ("1,2,3", "X,Y,W,H"),
        ("0,0,0,5", "X,Y,W,H"),
        ((-1, 0, 5, 5), "X,Y,W,H"),
        ((0.5, 0, 5, 5), "X,Y,W,H"),
    ],
)
def test_an_unusable_crop_is_refused(crop, cause):
    with pytest.raises(bpp.InputError, match=cause):
        found(strip(), crop=crop)


def test_a_crop_counts_upright_pixels_keeps_their_alpha_and_is_scored_where_it_lies(cli):
    upright = np.dstack([photo(48, 64), photo(48, 64, "camera") | 1])
    exif = Image.Exif()
    exif[0x0112] = 6
    save(Path("a.png"), np.rot90(upright).copy(), exif=exif)
    save(Path("clean.png"), upright)
    Path("crop.yaml").write_text("crop: [40, 8, 24, 16]\ntask: denoise\nnoise_level: 0.002\n")
    result = cli("--image", "a.png", "--config", "crop.yaml", "--reference", "clean.png")
    restored = np.array(Image.open("restored/a.png"))
    assert np.array_equal(restored[..., 3], upright[8:24, 40:, 3]) and "crop 40,8,24,16" in result.out
    assert 45 < result.images[0]["psnr"] == pytest.approx(psnr(restored[..., :3], upright[8:24, 40:, :3]), abs=0.01)


@pytest.mark.parametrize("task", ["denoise", "sr"])
def test_a_crop_keeps_its_place_on_the_sky(cli, task):
    header = fits.Header({"CRPIX1": 9.0, "CRPIX2": 4.0, "CDELT1": 0.1, "CDELT2": 0.2, "CRVAL1": 30.0, "CRVAL2": 5.0})
    fits.writeto("a.fits", photo(24, 40, "camera") / np.float32(255), header)
    common = ("--image", "a.fits", "--task", task, "--max-sweeps", 0)
    assert cli(*common, "--output", "whole.fits").status == cli(*common, "--crop", "20,6,10,8").status == 0
    zoom = 2 if task == "sr" else 1
    whole, part = (WCS(fits.getheader(name)) for name in ("whole.fits", "restored/a.fits"))
    assert fits.getdata("restored/a.fits").shape == (8 * zoom, 10 * zoom)
    assert part.wcs_pix2world([[1, 2]], 0) == pytest.approx(whole.wcs_pix2world([[20 * zoom + 1, 6 * zoom + 2]], 0))


@pytest.mark.parametrize(
    ("name", "write", "read"), [("a.fits", fits.writeto, fits.getdata), ("a.tif", tifffile.imwrite, tifffile.imread)]
)
def test_an_enlarged_crop_with_as_many_pixels_as_the_picture_keeps_its_own_shape(cli, name, write, read):
    write(name, photo(24, 40, "camera") / np.float32(255))
    cli("--image", name, "--task", "sr", "--crop", "0,0,12,20", "--max-sweeps", 0)
    assert read(f"restored/{name}").shape == (40, 24)


def test_each_plane_of_a_stack_is_cropped(cli):
    planes = np.stack([photo(24, 40, "camera", top) for top in (90, 200)])
    tifffile.imwrite("a.ome.tif", planes, metadata={"axes": "ZYX"})
    cli("--image", "a.ome.tif", "--crop", "0,0,10,8", "--task", "denoise", "--noise-level", 0.002)
    with tifffile.TiffFile("restored/a.ome.tif") as file:
        assert re.findall(r'Size[XY]="(\d+)"', file.ome_metadata) == ["10", "8"]
        assert psnr(file.asarray(), planes[:, :8, :10]) > 45
