"""What a restoration can be told. Nothing here imports torch, so options are checked at once."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bpp.operators.kernels import MAX_SIDE, MICROSCOPES, Blur
from bpp.problem.noise import MODELS, noise_model
from bpp.problem.noise.model import Noise
from bpp.restoration.load_inputs import given_blur
from bpp.restoration.parsing import PARSERS
from bpp.runtime.errors import require
from bpp.solver.settings import VARIANTS, Constants, require_choice, require_count, require_number

WHOLE_PICTURE_METHODS = ("gs-pnp", "dpir")
BASELINES = (*WHOLE_PICTURE_METHODS, "bcred")
NO_MASK = "task inpaint needs a mask, white where pixels are missing, or a picture that marks them itself"


@dataclass(frozen=True, kw_only=True)
class Settings(Constants):
    """The options of `restore.py` that concern one picture. They are checked when made.

    None leaves a value to the task, the picture or the weights. `kernel` and `mask` may be arrays, and
    `kernel` a list with one for each channel. `weights` may be a network of one's own, as for `Prior`.
    """

    task: str = "deblur"
    kernel: str | PathLike[str] | ArrayLike | Blur | Sequence[Any] | None = None
    scale: int = 2
    mask: str | PathLike[str] | ArrayLike | None = None
    boundary: str = "open"
    noise: str = "auto"
    noise_level: float | str | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    nonnegative: bool | None = None
    clipped: bool | None = None
    linear_light: bool | None = None
    na: float | None = None
    immersion: str | float | None = None
    wavelength: float | Sequence[float] | str | None = None
    voxel_size: Sequence[float] | str | None = None
    pinhole: float | None = None
    axes: str | None = None
    crop: str | tuple[int, int, int, int] | None = None
    simulate: bool = False
    seed: int = 0
    method: str | None = None
    blocks: int | str | tuple[int, ...] = "auto"
    halo: int | str = 16
    max_memory: int | str | None = None
    sigma: float | None = None
    rho: float | None = None
    strength: float = 1.0
    amount: float | None = None
    steplength: float | None = None
    max_sweeps: int | None = None
    tol: float | None = None
    final_denoise: bool = True
    weights: str | PathLike[str] | Callable[..., Any] = "bundled"
    denoiser: str = "gs"
    precision: str = "32"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, parse in PARSERS.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, parse(getattr(self, name)))
        for name in ("nonnegative", "clipped", "linear_light", "simulate", "final_denoise"):
            value = getattr(self, name)
            is_flag = value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1))
            require(is_flag, f"{name} must be True or False, not {value!r}")
        if self.noise == "auto" and self._describes_detector:
            object.__setattr__(self, "noise", "poisson")
        require_choice("task", self.task, ("deblur", "sr", "denoise", "inpaint"))
        require_choice("boundary", self.boundary, ("open", "circular"))
        require_choice("noise", self.noise, ("auto", *MODELS))
        require_choice("method", self.method, VARIANTS + BASELINES)
        require_choice("precision", self.precision, ("auto", "32", "bf16"))
        require_choice("denoiser", self.denoiser.partition(":")[0], ("gs", "drunet", "dncnn"))
        require_count("scale", self.scale, 1, 8)
        require_count("seed", self.seed, 0, 2**63 - 1)
        require_count("max_sweeps", self.max_sweeps, 0)
        require_number("tol", self.tol, 0)
        require_number("sigma", self.sigma, 0, 1, strict=True)
        for name in ("rho", "strength", "amount", "steplength", "gain"):
            require_number(name, getattr(self, name), 0, strict=True)
        require_number("amount", self.amount, 0, 1)
        require_number("offset", self.offset, -math.inf)
        require_number("read_noise", self.read_noise, 0)
        require_number("na", self.na, 0, 2, strict=True)
        require_number("pinhole", self.pinhole, 0, 20, strict=True)
        self._check_together()

    def _check_together(self) -> None:
        photons = self.noise == "poisson"
        require(photons or not self._describes_detector, "gain, offset and read_noise are only for noise poisson")
        require(
            not (photons and isinstance(self.noise_level, float)),
            "photon noise has no single noise_level; give gain, offset and read_noise, or change the strength",
        )
        require(
            self.method not in BASELINES or not (photons or self.nonnegative),
            f"method {self.method} knows neither photon noise nor nonnegative; leave the method out",
        )
        require(
            not self.linear_light or (self.task == "deblur" and not (photons or self.simulate)),
            "linear_light is for deblurring a camera's photo, so not for another task, photon noise or simulate",
        )
        require(self.kernel is None or self.task != "denoise", "task denoise takes no kernel; use task deblur")
        require(not self.estimates_blur or self.task == "deblur", f"kernel {self.kernel} is only for task deblur")
        if self.method and not self.noise_model.has_prox:
            require(
                self.method.startswith("gd") or self.method == "bcred",
                f"method {self.method} needs the prox of the data term, and the {self.noise} term is not convex or "
                "not least squares; "
                "use a gd method, such as gd-bb-i, or bcred",
            )
        require(
            self.denoiser == "gs" or self.method in ("dpir", "bcred"),
            "a denoiser is only for the methods dpir and bcred",
        )
        require(
            self.method not in WHOLE_PICTURE_METHODS or self.blocks in ("auto", 1, (1, 1)),
            f"method {self.method} works on the whole picture; leave blocks out, or choose another method",
        )
        if self.restores_volumes:  # which checks the kernels too
            require(self.task == "deblur", f"a 3-D PSF is only for task deblur, not {self.task}")
            require(self.noise_model.has_prox, f"a 3-D PSF goes with photon noise or Gaussian noise, not {self.noise}")
            require(self.method not in BASELINES, f"method {self.method} works on planes, so it takes no 3-D PSF")
            require(not self.linear_light, "linear_light is for a camera's photo, so not for a 3-D PSF")
        else:
            require(
                not isinstance(self.blocks, tuple) or len(self.blocks) == 2, "three counts of blocks need a 3-D PSF"
            )

    @property
    def microscope(self) -> str | None:
        """`widefield` or `confocal`, if the PSF is yet to be computed from the optics."""
        name = self.kernel.strip().lower() if isinstance(self.kernel, str) else None
        return name if name in MICROSCOPES else None

    @cached_property
    def restores_volumes(self) -> bool:
        """Whether the PSF is 3-D, so that the planes along Z are restored together."""
        if not self.channel_settings:
            return bool(self.microscope) or self.blur.kernel.ndim == 3
        require(not any(one.microscope for one in self.channel_settings), "widefield or confocal serves all channels")
        kinds = {one.restores_volumes for one in self.channel_settings}
        require(len(kinds) == 1, "the channels' kernels must be all 2-D or all 3-D")
        return kinds.pop()

    @property
    def _describes_detector(self) -> bool:
        return any(value is not None for value in (self.gain, self.offset, self.read_noise))

    def is_given(self, name: str) -> bool:
        """Whether this field differs from its default."""
        value, default = getattr(self, name), getattr(Settings, name)
        return value is not None if default is None else bool(value != default)

    @property
    def fills_holes(self) -> bool:
        return self.task == "inpaint" or self.mask is not None

    @property
    def may_count_photons(self) -> bool:
        """Whether the picture decides between photon noise and Gaussian noise."""
        decided = isinstance(self.noise_level, float) or self.linear_light
        return self.detects_artifacts and not decided and self.method not in BASELINES

    @cached_property
    def channel_settings(self) -> tuple["Settings", ...]:
        """Those of each channel, if each has a kernel of its own."""
        return tuple(replace(self, kernel=kernel) for kernel in self.kernel) if isinstance(self.kernel, tuple) else ()

    @property
    def factor(self) -> int:
        """The scale that applies: only super-resolution has one."""
        return self.scale if self.task == "sr" else 1

    @property
    def estimates_blur(self) -> bool:
        if self.kernel is None:
            return self.task == "deblur" and not self.simulate
        return isinstance(self.kernel, str) and (self.kernel.lower() == "auto" or self.names_kind_of_blur)

    @property
    def names_kind_of_blur(self) -> bool:
        """Whether the kernel is to be found, but as `shake` or from the `stars`, whatever the judge thinks of that."""
        return self.shake_window is not None or self.wants_stars

    @property
    def wants_stars(self) -> bool:
        return isinstance(self.kernel, str) and self.kernel.strip().lower() == "stars"

    @property
    def shake_window(self) -> int | None:
        """The SIZE in the kernel `shake:SIZE`; 0 for `shake` alone, and None for any other kernel."""
        name, colon, size = (self.kernel if isinstance(self.kernel, str) else "").lower().partition(":")
        if name != "shake":
            return None
        fits = not colon or (re.fullmatch(r"\d{1,9}", size.strip()) and 5 <= int(size) <= MAX_SIDE)
        require(fits, f"kernel {self.kernel!r}: the size must be a whole number of pixels from 5 to {MAX_SIDE}")
        return int(size or 0)

    @property
    def detects_artifacts(self) -> bool:
        """Whether to look for what cameras add to the model: smoothed noise, hot pixels, captions."""
        return self.noise == "auto" and not self.simulate

    @property
    def noise_name(self) -> str:
        """`auto` is Gaussian noise, unless the picture is found to count photons."""
        return "gaussian" if self.noise == "auto" else self.noise

    @property
    def noise_model(self) -> type[Noise]:
        return noise_model(self.noise_name)

    @cached_property
    def blur(self) -> Blur:
        """The kernel that is given, or else the task's own. A file is read once, when the settings are made."""
        spec = self.kernel
        if spec is None or isinstance(spec, tuple) or self.estimates_blur or self.microscope:
            spec = "bicubic" if self.task == "sr" else "gaussian:0"
            spec = "gaussian:1.6" if self.simulate and self.task in ("deblur", "sr") else spec
        return given_blur(spec, self.factor)
