"""What a restoration returns."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

from torch import Tensor

from bpp.operators.kernels import Kernel
from bpp.runtime import metrics
from bpp.solver.progress import Step

Image = TypeVar("Image")


@dataclass(frozen=True, kw_only=True)
class Result(Generic[Image]):
    """A restored picture and how it came about."""

    image: Image = field(repr=False)
    degraded: Image | None = field(repr=False)
    """The simulated measurements, with `simulate`."""
    status: str
    """`converged`, `max_sweeps` or `stalled`."""
    settings: dict[str, Any] = field(repr=False)
    """Every value used, estimated ones too."""
    history: list[Step] = field(repr=False)
    objective: list[float] = field(repr=False)
    """F at the start and after each sweep; empty for `dpir` and `bcred`."""
    sweeps: int
    seconds: float
    psnr_iterate: float | None
    """The PSNR before the final denoising."""
    kernel: Kernel | None = field(default=None, repr=False)
    """The blur that was undone, given or estimated."""
    _scored: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    def scoring(self, image: Tensor, reference: Tensor) -> "Result[Image]":
        """This result, with `psnr` and `ssim` taken between these two when they are first asked for."""
        return replace(self, _scored=(image, reference))

    def to(self, device: Any, non_blocking: bool = False) -> "Result[Image]":
        """The result with its tensors on `device`. Lightning calls this on each prediction."""

        def move(value: Any) -> Any:
            return value.to(device, non_blocking=non_blocking) if isinstance(value, Tensor) else value

        scored = self._scored and (move(self._scored[0]), move(self._scored[1]))
        return replace(self, image=move(self.image), degraded=move(self.degraded), _scored=scored)

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def backtracks(self) -> int:
        return sum(step.backtracks for step in self.history)

    @cached_property
    def psnr(self) -> float | None:
        """Of the picture clipped to 0 to 1; None without a reference."""
        value = metrics.psnr(*self._scored) if self._scored else math.nan
        return None if math.isnan(value) else value

    @cached_property
    def ssim(self) -> float | None:
        return metrics.ssim(*self._scored) if self._scored else None
