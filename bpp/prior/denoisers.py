"""The plain denoisers that DPIR and BC-RED were published with."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from bpp.prior.architecture import GRID
from bpp.prior.weights import download, read_checkpoint, require_finite
from bpp.runtime.devices import import_deepinv
from bpp.runtime.errors import InputError, first_line

_FILES = {
    "drunet": {1: "drunet_deepinv_gray_finetune_26k.pth", 3: "drunet_deepinv_color_finetune_22k.pth"},
    "dncnn": {1: "dncnn_sigma2_gray.pth", 3: "dncnn_sigma2_color.pth"},
}


class PlainDenoiser:
    """deepinv's `drunet` or `dncnn`, with its published weights or, as `NAME:FILE`, with a file's."""

    def __init__(self, spec: str, channels: int, device: torch.device) -> None:
        models = import_deepinv("models")
        name, _, file = spec.partition(":")
        with torch.random.fork_rng(devices=[]):
            network = (models.DRUNet if name == "drunet" else models.DnCNN)(channels, channels, pretrained=None)
        try:
            state = read_checkpoint(Path(file)) if file else download(name, _FILES[name][channels])
            network.load_state_dict(state.get("state_dict", state), strict=True)
            require_finite(network.state_dict())
        except (InputError, RuntimeError, AttributeError) as error:
            cause = (
                error
                if isinstance(error, InputError)
                else f"not a {name} for {channels} channels ({first_line(error)})"
            )
            raise InputError(f"denoiser {spec}: {cause}") from error
        self._network, self._device = network.requires_grad_(False).eval().to(device), device

    def __call__(self, patch: Tensor, sigma: float) -> Tensor:
        height, width = patch.shape[1:]
        # DRUNet would split or pad other sizes in a way of its own.
        padding = (0, max(32 - width, -width % GRID), 0, max(32 - height, -height % GRID))
        padded = F.pad(patch[None].to(self._device, torch.float32), padding, mode="replicate")
        return self._network(padded, sigma)[0, :, :height, :width].to(patch)
