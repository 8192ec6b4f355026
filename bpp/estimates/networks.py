"""What the learned estimates share: their weight file, and a small network that reads a set of patches."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from bpp.runtime.errors import InputError, first_line, require
from bpp.runtime.files import shipped
from bpp.runtime.tensors import no_gradients
from bpp.runtime.writing import writing

FORMAT_VERSION = 1

HIDDEN = 96
"""The length of the vector in which a set of patches is summed up."""
_GATES = 8


class Estimator(nn.Module):
    """A network that ships with bpp. Its `body` holds its normalisations, and its `neck` follows that."""

    NAME: ClassVar[str]
    body: nn.Module
    neck: nn.Module

    @classmethod
    def load(cls, path: Path) -> Self:
        """The network in a file that `EstimatorWeights.save` wrote, ready to be used."""
        try:
            with no_gradients(), torch.random.fork_rng(devices=[]), safe_open(path, "pt") as file:
                metadata = file.metadata() or {}
                require(metadata.get("network") == cls.NAME, f"it does not hold the {cls.NAME} network")
                version = metadata.get("format_version")
                require(version == str(FORMAT_VERSION), f"it has format version {version}; upgrade block-phila")
                network = cls()
                network.load_state_dict({key: file.get_tensor(key) for key in file.keys()})  # noqa: SIM118
        except (InputError, OSError, RuntimeError, SafetensorError) as error:
            raise InputError(f"weights {path}: {first_line(error)}") from error
        return network.requires_grad_(False).eval()

    @classmethod
    @cache
    def bundled(cls) -> Self:
        """The shipped one. It stays on the CPU, in float32, so that every device gets the same estimates."""
        return cls.load(shipped("checkpoints") / f"{cls.NAME}.safetensors")


class PatchNetwork(Estimator):
    """Convolutions read each patch by itself, and their features are pooled over all patches of one image.

    Only some places tell: a flat one about the noise, and a sharp edge about the blur. So beside the plain mean, each
    group of features is averaged with weights that the network itself gives to each place.

    Args:
        widths: The channels of the input, and of each convolution's output.
        strides: Those of the convolutions.
        extras: How many numbers describe the whole image, beside its patches.
    """

    def __init__(self, widths: Sequence[int], strides: Sequence[int], extras: int = 0) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for (narrow, wide), stride in zip(pairwise(widths), strides, strict=True):
            taps = 4 if stride == 2 and not layers else 3
            layers += [nn.Conv2d(narrow, wide, taps, stride, 1, bias=False), nn.BatchNorm2d(wide), nn.ReLU(True)]
        self.body, self.gates = nn.Sequential(*layers), nn.Linear(widths[-1], _GATES)
        self.neck = nn.Sequential(
            nn.Linear(2 * widths[-1] + extras, HIDDEN), nn.SiLU(), nn.Linear(HIDDEN, HIDDEN), nn.SiLU()
        )

    def summary(self, patches: Tensor, extras: Tensor | None = None) -> Tensor:
        """From images×patches×C×H×W, and images×extras, to images×`HIDDEN`. Only the convolutions follow autocast."""
        maps = self.body(patches.flatten(0, 1).contiguous(memory_format=torch.channels_last))
        with torch.autocast(patches.device.type, enabled=False):
            places = maps.permute(0, 2, 3, 1).reshape(len(patches), -1, maps.shape[1]).float()
            weights = self.gates(places).softmax(dim=1)
            gated = (places.unflatten(2, (_GATES, -1)) * weights[..., None]).sum(dim=1).flatten(1)
            return self.neck(torch.cat([places.mean(dim=1), gated, *([] if extras is None else [extras])], dim=1))


@dataclass(frozen=True)
class EstimatorWeights:
    """The state dict of the `Estimator` whose `NAME` is `network`, and the options that it was trained with."""

    network: str
    state: Mapping[str, Tensor] = field(repr=False)
    recipe: Mapping[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        metadata = {"format_version": str(FORMAT_VERSION), "network": self.network, "recipe": json.dumps(self.recipe)}
        with writing(path) as file:
            file.write(save({key: value.detach().cpu().contiguous() for key, value in self.state.items()}, metadata))


def smoothed(patches: Tensor, std: float) -> Tensor:
    """Square patches under a Gaussian filter, whose weights sum to 1 at the edges too."""
    places = torch.arange(patches.shape[-1], device=patches.device)
    weights = (-0.5 * ((places[:, None] - places) / std) ** 2).softmax(dim=1)
    weights = weights * (weights > torch.finfo(weights.dtype).eps)  # denormal numbers would slow the product down
    return weights @ patches @ weights.T


def turned(patches: NDArray[Any], way: int) -> NDArray[Any]:
    """In one of the eight ways to turn and mirror the last two axes."""
    return np.rot90(patches[..., ::-1] if way % 8 >= 4 else patches, way % 4, axes=(-2, -1))
