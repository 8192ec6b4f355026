"""The shape of a GS-DRUNet, and deepinv's network of that shape."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from bpp.runtime.devices import import_deepinv
from bpp.runtime.errors import require

GRID = 8
"""The network halves its input three times, so it only commutes with shifts of 8 pixels."""

PREFIX = "student_grad.model."

ACTIVATIONS = {"ELU": "E", "Softplus": "s"}
"""With the `act_mode` of each in deepinv and samuro95/GSPnP. The method needs a smooth one."""


@dataclass(frozen=True)
class Architecture:
    """`nc` holds the widths of the four scales, `nb` the residual blocks at each."""

    channels: int
    nc: tuple[int, ...]
    nb: int
    activation: str = "ELU"

    def __post_init__(self) -> None:
        require(self.channels in (1, 3), f"channels must be 1 or 3, not {self.channels}")
        require(len(self.nc) == 4 and min(self.nc) >= 1, f"nc must be four positive widths, not {self.nc}")
        require(self.nb >= 1, f"nb must be at least 1, not {self.nb}")
        known = " or ".join(ACTIVATIONS)
        require(self.activation in ACTIVATIONS, f"its activation is {self.activation!r}, where {known} is needed")

    @classmethod
    def of(cls, state: Mapping[str, Tensor], activation: str = "ELU") -> "Architecture":
        """Read the architecture from the shapes in a state dict."""

        def shape(name: str) -> torch.Size:
            key = f"{PREFIX}{name}.weight"
            require(key in state and state[key].ndim == 4, f"it is not a GS-DRUNet: the key {key} is missing")
            return state[key].shape

        channels = shape("m_tail")[0]
        nb = sum(bool(re.fullmatch(rf"{PREFIX}m_down1\.\d+\.res\.0\.weight", key)) for key in state)
        widths = [shape(name)[0] for name in ("m_head", *(f"m_down{level}.{nb}" for level in (1, 2, 3)))]
        return cls(channels, tuple(widths), nb, activation)

    @property
    def radius(self) -> int:
        """How far, in pixels, one output pixel can see."""
        return 9 + 44 * self.nb

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The keys and shapes of its state dict, without the cost of building it."""
        nc, nb = self.nc, self.nb
        layers = {"m_head": (nc[0], self.channels + 1, 3, 3), "m_tail": (self.channels, nc[0], 3, 3)}
        stages = [("m_body", 0, nc[3])]
        for level in (1, 2, 3):
            layers[f"m_down{level}.{nb}"] = layers[f"m_up{level}.0"] = nc[level], nc[level - 1], 2, 2
            stages += [(f"m_down{level}", 0, nc[level - 1]), (f"m_up{level}", 1, nc[level - 1])]
        for stage, first, width in stages:
            for index in range(first, first + nb):
                block = stage if (stage, nb) == ("m_body", 1) else f"{stage}.{index}"  # deepinv unwraps a lone block
                layers[f"{block}.res.0"] = layers[f"{block}.res.2"] = width, width, 3, 3
        return {f"{PREFIX}{layer}.weight": shape for layer, shape in layers.items()}

    def build(self) -> Any:
        """deepinv's `GSDRUNet`, randomly initialised without touching the caller's random state."""
        models = import_deepinv("models")
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            return models.GSDRUNet(
                in_channels=self.channels,
                out_channels=self.channels,
                nc=self.nc,
                nb=self.nb,
                act_mode=ACTIVATIONS[self.activation],
            )
