"""The options of `restore.py`, from flags and YAML. Nothing here imports torch."""

import argparse
import difflib
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NoReturn

from jsonargparse import ArgumentParser

from bpp.batch.jobs import FileOptions
from bpp.cli.common import version_line
from bpp.cli.config import CONFIG_VERSION, as_text, read_config, require_config_version
from bpp.images.optics import IMMERSIONS
from bpp.images.picture import MAX_MEGAPIXELS
from bpp.operators.kernels import FORMS
from bpp.problem.noise import MODELS
from bpp.restoration.settings import Settings
from bpp.runtime.errors import InputError, require
from bpp.runtime.files import find_config

_EXAMPLES = """methods:
  The twelve variants of Block-PHILA are named by their parts, as in fb-c-i:
    fb or gd   forward-backward steps, which solve for the data term; or gradient descent
    c or bb    a constant steplength; or that of Barzilai and Borwein
    -i         with inertia
    -vm        with a variable metric; only for fb
  gs-pnp, dpir and bcred are earlier methods, to compare with.

examples:
  %(prog)s --image photo.jpg
  %(prog)s --image photo.jpg --crop 900,600,512,512 --strength 2 --output try.png --compare try.html
  %(prog)s --image shaken.png --kernel motion:15,30 --output sharp.png
  %(prog)s --image small.png --task sr --scale 3
  %(prog)s --image scans/ --task denoise --report report.json
  %(prog)s --image sample:coffee --simulate

exit status: 0 all restored, 1 some failed, 2 unusable options, 130 or 143 interrupted"""


def _boolean(text: str) -> bool:
    return bool(("false", "true", "no", "yes", "off", "on", "0", "1").index(text.lower()) % 2)


_KINDS: dict[str, tuple[Callable[[str], Any], str]] = {
    "N": (int, "a whole number"),
    "X": (float, "a number"),
    "BOOL": (_boolean, "true or false"),
}

# For each group: name, placeholder and help. Placeholders in `_KINDS` are converted here; `Settings` reads the rest.
_GROUPS: dict[str, list[tuple[str, str, str]]] = {
    "everyday options": [
        ("image", "PATH", "pictures or folders to restore; sample:NAME is a photo inside scikit-image"),
        ("output", "PATH", "a file for one picture, else a folder that mirrors the input (default: restored/)"),
        ("task", "TASK", "deblur (default), sr, denoise or inpaint"),
        ("strength", "X", "above 1 is smoother, below 1 keeps more detail and noise; multiplies rho (default: 1)"),
        ("crop", "X,Y,W,H", "restore only this part, as the whole run would, to try options quickly"),
        ("compare", "FILE", "write an .html page with before and after under a slider"),
        ("overwrite", "BOOL", "replace existing outputs"),
    ],
    "files": [
        ("skip_existing", "BOOL", "leave pictures whose output was made from them"),
        ("resume", "BOOL", "go on with interrupted pictures, and skip those finished with these settings"),
        ("save_kernel", "FILE", "write the kernel that was used, as .npy, or in 2-D as .csv and in 3-D as .tif"),
        ("data_range", "X", "the value that stands for white (default: from the file's type)"),
        ("max_megapixels", "X", f"refuse larger pictures before decoding them (default: {MAX_MEGAPIXELS:g})"),
        ("axes", "AXES", "those of a stack whose file does not name them, such as ZCYX; C is channels"),
        ("config", "FILE", "YAML with the same keys; flags win"),
    ],
    "what happened to the picture": [
        (
            "kernel",
            "KERNEL",
            f"auto, shake, shake:SIZE, stars, {FORMS}, widefield, confocal, FILE or FILE.mat:INDEX; "
            "or one for each channel, parted by spaces. A 4-D .npy file is a grid of kernels over the frame. "
            "(default: auto for deblur, bicubic for sr, gaussian:1.6 with --simulate)",
        ),
        ("amount", "X", "the share of the blur to undo, up to 1 (default: all, but less of an uncertain estimate)"),
        ("scale", "N", "super-resolution factor (default: 2)"),
        (
            "mask",
            "FILE",
            "white is missing, and is filled in any task (default: only what the picture marks as missing)",
        ),
        ("boundary", "KIND", "open (default): the scene goes on outside the frame; or circular, the paper's"),
        (
            "noise",
            "KIND",
            f"auto (default), which also knows a camera's noise, photon noise and hot pixels; or {', '.join(MODELS)}",
        ),
        (
            "noise_level",
            "LEVEL",
            "a share of full range: 0.03, 7.65/255 or auto (default; with --simulate 0.03, Cauchy 0.01)",
        ),
        ("gain", "X", "for poisson: what one photon adds to a value in the file (default: estimated)"),
        ("offset", "X", "for poisson: the file's value for no light (default: estimated)"),
        ("read_noise", "X", "for poisson: the deviation with no light, in the file's values (default: estimated)"),
        ("nonnegative", "BOOL", "nothing is darker than 0, or the offset (default: true for photon noise)"),
        (
            "clipped",
            "BOOL",
            "black and white pixels may have been darker or brighter (default: true for integer files)",
        ),
        (
            "linear_light",
            "BOOL",
            "the blur came before the camera's gamma curve (default: estimated if the kernel is, and else false)",
        ),
    ],
    "a microscope's optics, for --kernel widefield or confocal (default: as the file states them)": [
        ("na", "X", "the objective's numerical aperture"),
        ("immersion", "MEDIUM", f"{', '.join(IMMERSIONS)}, or a refractive index"),
        ("wavelength", "NM", "of the emitted light; or one for each channel, as in 461,520"),
        ("voxel_size", "Z,Y,X", "in micrometres; a 3-D PSF with other voxels is resampled to it"),
        ("pinhole", "X", "a confocal pinhole's diameter in Airy units (default: 1)"),
    ],
    "the prior": [
        ("weights", "SOURCE", "bundled (default), bundled-v1, bundled-v2, official or a file"),
        ("sigma", "LEVEL", "the denoiser's noise level (default: from the noise and the weights)"),
        ("rho", "X", "the prior's weight (default: from the noise and the weights)"),
        ("final_denoise", "BOOL", "apply the denoiser once to the last iterate (default: true)"),
    ],
    "experiments": [
        ("simulate", "BOOL", "take the picture as clean: degrade it, save that too, restore it and score the result"),
        ("seed", "N", "for the simulated noise (default: 0)"),
        ("reference", "PATH", "a clean picture to score against, or a folder of them with the inputs' names"),
        ("report", "FILE", "write a report: a .csv table with a row for each picture, or else JSON with every setting"),
        ("log_dir", "DIR", "TensorBoard events go below it; none turns them off (default: runs/)"),
    ],
    "memory and devices": [
        ("blocks", "LAYOUT", "N, ROWSxCOLS, for a volume also PLANESxROWSxCOLS, or auto (default)"),
        ("halo", "PX", "padding round a block, rounded up to a multiple of 8, or exact (default: 16)"),
        ("max_memory", "SIZE", "budget for the network's working memory, such as 500MB; steers --blocks auto"),
        (
            "max_host_memory",
            "SIZE",
            "bound on the whole process; what does not fit goes to disk (default: what is free)",
        ),
        ("precision", "TYPE", "of the network's inner layers: 32, bf16, or auto (default) for the faster"),
        ("accelerator", "KIND", "auto (default), cpu, gpu, cuda or mps"),
        (
            "devices",
            "COUNT",
            "processes or GPUs that share a folder or one picture: a count, a list such as 0,2, or auto (default: 1)",
        ),
        ("num_nodes", "N", "machines that share the work (default: 1)"),
    ],
    "the solver": [
        ("method", "NAME", "see the methods below (default: fb-c-i, and gd-c-i for Cauchy noise)"),
        ("denoiser", "NAME", "for dpir and bcred: gs (default), drunet or dncnn; NAME:FILE gives its weights"),
        ("max_sweeps", "N", "a sweep updates every block once (default: from the weights)"),
        ("tol", "X", "stop at this relative change in F; 0 runs every sweep (default: from the weights)"),
        ("stop", "RULE", "test after each sweep (default), or paper: after each block"),
        ("steplength", "X", "the constant or first alpha (default: 1/rho)"),
        ("alpha_min", "X", "lowest steplength (default: 1e-2)"),
        ("alpha_max", "X", "highest steplength (default: 1e3)"),
        ("beta_max", "X", "highest inertia (default: 1)"),
        ("gamma", "X", "weight of the last steps in the merit function (default: 1e-4)"),
        ("delta", "X", "backtracking factor (default: 0.5)"),
        ("theta", "X", "share of the predicted decrease that a step must reach (default: 1e-4)"),
        ("tau", "X", "inexactness allowed in the block prox (default: 1e6)"),
        ("mu", "X", "bound on the variable metric (default: 11)"),
        ("min_prox_steps", "N", "inner steps before the tau test is tried (default: 3)"),
        ("max_backtracks", "N", "give up on a block after this many (default: 30)"),
    ],
}
_LISTS = ("image", "kernel")
_JOINED = {"blocks": "x", "crop": ",", "wavelength": ",", "voxel_size": ","}
"""A config may give their numbers as a list."""
_PLACEHOLDERS = {name: placeholder for options in _GROUPS.values() for name, placeholder, _ in options}


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=28)


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(f"{message} (see --help)")


def parse_options(arguments: list[str]) -> tuple[Settings, FileOptions]:
    """Flags win over the config file, and that over the defaults of the two dataclasses but for `precision`."""
    require(max(map(len, arguments), default=0) <= 10_000, "an option is longer than the limit of 10,000 characters")
    flags = {name: value for name, value in vars(_parser().parse_args(arguments)).items() if value is not None}
    given = {"precision": "auto", **(_read_config(flags.pop("config")) if "config" in flags else {}), **flags}
    require("image" in given, "--image is required (see --help)")
    values = {name: _convert(name, value) for name, value in given.items()}
    own = {item.name for item in fields(Settings)}
    settings = Settings(**{name: value for name, value in values.items() if name in own})
    return settings, FileOptions(**{name: value for name, value in values.items() if name not in own})


def _parser() -> ArgumentParser:
    parser = _Parser(
        usage="%(prog)s --image PATH... [options]",
        description="Deblur, enlarge, denoise or inpaint pictures with Block-PHILA.",
        epilog=_EXAMPLES,
        formatter_class=_Formatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version_line(), help="print the version")
    for title, options in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name, placeholder, text in options:
            counts: dict[str, Any] = {"nargs": "?", "const": "true"} if placeholder == "BOOL" else {}
            counts = {"nargs": "+"} if name in _LISTS else counts
            group.add_argument("--" + name.replace("_", "-"), dest=name, metavar=placeholder, help=text, **counts)
    return parser


def _read_config(name: str) -> dict[str, Any]:
    """Every value is read as the text that its flag would take, so `1e-5` and `box:3` mean the same in both."""
    path = find_config(name)
    content = as_text(read_config(path))
    require_config_version(content.pop("version", CONFIG_VERSION))
    values = {}
    known = [option for option in _PLACEHOLDERS if option != "config"]
    for key, value in content.items():
        option = key.replace("-", "_")
        hint = "".join(f"; did you mean {match}?" for match in difflib.get_close_matches(option[:40], known, n=1))
        require(option in known, f"{path}: unknown key {key}{hint}")
        if option in _JOINED and isinstance(value, list):
            value = _JOINED[option].join(map(str, value))
        parts = value if option in _LISTS and isinstance(value, list) else [value]
        require(all(isinstance(part, str) for part in parts), f"{path}: {key} must be a single value")
        if value not in ("~", "null"):
            values[option] = parts if option in _LISTS else value
    return values


def _convert(name: str, text: Any) -> Any:
    if _PLACEHOLDERS[name] not in _KINDS:
        return text
    convert, description = _KINDS[_PLACEHOLDERS[name]]
    try:
        return convert(text)
    except ValueError:
        raise InputError(f"--{name.replace('_', '-')} must be {description}, not {text!r}") from None
