"""The gradient-step prior by itself, for use with other solvers and other data terms."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import torch
from deepinv.models import Denoiser
from torch import Tensor

from bpp.prior.architecture import GRID
from bpp.prior.network import Network, network_for
from bpp.prior.potential import Potential, halo_pixels
from bpp.restoration import memory
from bpp.restoration.settings import Settings
from bpp.runtime.errors import require
from bpp.runtime.tensors import no_gradients, partition
from bpp.solver.settings import require_number
from bpp.solver.terms import Term


class Prior(Denoiser):
    """The potential g(x) = ½ ‖x − N(x, σ)‖². Called, it is the deepinv denoiser D(x, σ) = x − ∇g(x).

    It works on padded blocks, so its memory is bounded at any size. Its result has no gradient.

        denoised = bpp.Prior()(noisy, 0.05)

    Args:
        weights: A name such as `bundled` or `official`, or a file. Or one's own network: a smooth function N(x, σ)
            from a 1×C×H×W tensor, whose sides are multiples of 8, and a number, to a tensor like x.
        halo: The padding round a block in pixels, or `exact`.
        max_memory: The budget for the network's working memory, such as `500MB`.
    """

    def __init__(
        self,
        weights: str | PathLike[str] | Callable[..., Any] = "bundled",
        *,
        halo: int | str = 16,
        max_memory: int | str | None = None,
    ) -> None:
        super().__init__()
        self._settings = Settings(weights=weights, halo=halo, max_memory=max_memory)
        self._networks: dict[tuple[int, torch.device], Network] = {}

    def forward(self, x: Tensor, sigma: float | Tensor, **kwargs: Any) -> Tensor:
        """Denoise a B×C×H×W batch with white at 1. `sigma` is the noise's level: one for all, or one for each."""
        require(isinstance(x, Tensor) and x.ndim == 4 and x.is_floating_point(), "x must be a B×C×H×W tensor of floats")
        levels = torch.as_tensor(sigma).flatten().tolist()
        require(len(levels) in (1, len(x)), f"sigma must be one number or {len(x)}, not {len(levels)}")
        with no_gradients():
            return torch.stack(
                [self._denoised(picture, levels[index % len(levels)]) for index, picture in enumerate(x)]
            )

    def term(self, sigma: float, rho: float, like: Tensor) -> Term:
        """ϱ g at this σ, as a term for `BlockPHILA` over a C×H×W tensor with the channels and the device of `like`.

        The blocks should start at multiples of 8, since the network only commutes with such shifts.
        """
        require(isinstance(like, Tensor) and like.ndim == 3, "like must be a C×H×W tensor")
        require_number("rho", rho, 0)
        return self._potential(sigma, rho, like)

    def _potential(self, sigma: float, rho: float, like: Tensor) -> Potential:
        require_number("sigma", sigma, 0)
        if (key := (len(like), like.device)) not in self._networks:
            self._networks[key] = network_for(self._settings.weights, *key)
        network = self._networks[key]
        return Potential(network, sigma, rho, halo_pixels(self._settings.halo, network.architecture))

    def _denoised(self, picture: Tensor, sigma: float) -> Tensor:
        potential = self._potential(sigma, 1.0, picture)
        budget = int(self._settings.max_memory or memory.default_budget(picture.device))
        cost = potential.network.bytes_per_pixel(len(picture))
        layout = memory.choose_layout("auto", picture.shape[1:], potential.halo, cost, budget)
        return potential.denoise(picture.detach(), partition(picture.shape, *layout, grid=GRID))
