"""Between a picture's own scale, which has white at 1, and the scale that the network works on."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bpp.problem.noise.poisson import Counts
from bpp.runtime.storage import in_strips

_DARK = 1.5**0.5
"""Anscombe's transform of no photons."""


@dataclass(frozen=True)
class Units:
    """The working value is (x − `black`)/`span`. If `stabilised`, x first goes through Anscombe's transform.

    Conversions run on the host in float64, so that a large offset costs no precision.
    """

    black: float = 0.0
    span: float = 1.0
    counts: Counts | None = None
    """On the picture's own scale, if its noise is photon noise."""
    level: float = 0.0
    """The typical deviation of that noise, on the working scale."""
    stabilised: bool = False

    @property
    def is_identity(self) -> bool:
        return (self.black, self.span, self.stabilised) == (0, 1, False)

    def inward(self, values: Tensor) -> Tensor:
        return values if self.is_identity and values.dtype == torch.float32 else _each(self._inward, values)

    def outward(self, values: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Of an estimate: the transform's inverse is Mäkitalo and Foi's (2013), which is unbiased for a mean."""
        return (
            values if self.is_identity and values.dtype == dtype else _each(lambda x: self._outward(x, dtype), values)
        )

    def of(self, value: float) -> float:
        """`inward` for one number."""
        return self._inward(torch.tensor(value, dtype=torch.float64)).item()

    def _inward(self, values: Tensor) -> Tensor:
        if self.is_identity:
            return values.float()
        exact = values.cpu().to(torch.float64, copy=True)
        if self.counts and self.stabilised:
            exact = exact.sub_(self.counts.zero).div_(self.counts.gain).add_(3 / 8).clamp_(min=0).sqrt_().mul_(2)
        return exact.sub_(self.black).div_(self.span).float().to(values.device)

    def _outward(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        if self.is_identity:
            return values.to(dtype)
        exact = values.cpu().to(torch.float64, copy=True).mul_(self.span).add_(self.black)
        if self.counts and self.stabilised:
            inverse = 1 / exact.clamp_(min=_DARK)
            photons = exact**2 / 4 - 1 / 8 + inverse * (_DARK / 4 + inverse * (-11 / 8 + inverse * 5 / 8 * _DARK))
            exact = photons.mul_(self.counts.gain).add_(self.counts.zero)
        return exact.to(dtype) if dtype == torch.float64 else exact.to(dtype).to(values.device)


def _each(convert: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    return in_strips(convert, values) if values.ndim > 1 else convert(values)
