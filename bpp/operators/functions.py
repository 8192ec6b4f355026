"""An operator that the user gives as two functions, A and its adjoint."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bpp.operators.base import Operator, Summary
from bpp.operators.spectrum import probed_spectrum, random_like
from bpp.runtime.errors import InputError, require
from bpp.runtime.tensors import dot

_MISMATCH = 0.01
"""The share by which the two sides of the dot test may differ. Rounding stays far below it, and mistakes far above."""


class Layout:
    """Converts between the user's arrays or tensors that are like `example`, and real float32 planes, C×H×W.

    A complex value becomes two planes. An array of three dimensions that ends in 1 or 3 is H×W×C, as everywhere in bpp.
    """

    def __init__(self, example: Any, what: str) -> None:
        require(isinstance(example, Tensor | np.ndarray), f"{what} must be an array or a tensor, not {type(example)}")
        tensor = _as_tensor(example)
        self._is_array = isinstance(example, np.ndarray)
        self._channels_last = self._is_array and tensor.ndim == 3 and tensor.shape[-1] in (1, 3)
        self._shape, self._device = tuple(tensor.shape), tensor.device
        self._dtype = tensor.dtype if tensor.is_complex() or tensor.is_floating_point() else torch.float32

    def planes(self, values: Any, what: str) -> Tensor:
        """A new tensor, on the device of `values`. `what` names them in an error."""
        tensor = _as_tensor(values)
        shape = tuple(tensor.shape)
        require(shape == self._shape, f"{what} must have the shape {self._shape}, not {shape}")
        require(self._dtype.is_complex or not tensor.is_complex(), f"{what} must be real, not complex")
        tensor = tensor.movedim(-1, 0) if self._channels_last else tensor
        if self._dtype.is_complex:
            tensor = torch.view_as_real(tensor.to(self._dtype).resolve_conj()).movedim(-1, 0)
        return tensor.reshape(-1, *torch.atleast_2d(tensor).shape[-2:]).to(torch.float32, copy=True)

    def values(self, planes: Tensor) -> Any:
        """The inverse of `planes`."""
        tensor = planes.to(self._device, copy=True)
        if self._dtype.is_complex:
            tensor = torch.complex(*tensor.reshape(2, -1))
        if self._channels_last:
            tensor = tensor.reshape(self._shape[-1], *self._shape[:-1]).movedim(0, -1)
        tensor = tensor.reshape(self._shape).to(self._dtype)
        return tensor.numpy() if self._is_array else tensor


class Functions(Operator):
    """The user's A, divided by `gain` so that the mean of its squared singular values is 1.

    The noise of the measurements, divided by that too, is then on the image's own scale.

    Args:
        forward: Takes an image to measurements like `measured`.
        adjoint: Its adjoint, whose result for `measured` gives the image's shape, type and device.
        measured: An array or a tensor of any shape, real or complex. The attribute of this name holds it as real
            planes, divided by `gain`.
    """

    def __init__(self, forward: Callable[[Any], Any], adjoint: Callable[[Any], Any], measured: Any) -> None:
        self._forward, self._adjoint, self.gain = forward, adjoint, 1.0
        self.measurements = Layout(measured, "the measurements")
        flat = self.measurements.planes(measured, "the measurements")
        require(flat.numel() and flat.isfinite().all(), "the measurements are empty, or hold NaN or infinity")
        example = adjoint(self.measurements.values(flat))
        self.image = Layout(example, "the adjoint's result")
        require(example.ndim >= 2, f"the adjoint must return an image, not the shape {tuple(example.shape)}")
        shape = tuple(self.image.planes(example, "the adjoint's result").shape)
        super().__init__(shape[1:], shape[0])
        self._require_adjoint(shape, tuple(flat.shape))
        norm, self.gain, lost = probed_spectrum(self.apply, self.adjoint, shape)
        self.summary = Summary(norm / self.gain, lost)
        self.measured = flat / self.gain

    def apply(self, x: Tensor) -> Tensor:
        values = self._forward(self.image.values(x))
        return self.measurements.planes(values, "the operator's result").to(x).div_(self.gain)

    def adjoint(self, measurements: Tensor) -> Tensor:
        values = self._adjoint(self.measurements.values(measurements))
        return self.image.planes(values, "the adjoint's result").to(measurements).div_(self.gain)

    def _require_adjoint(self, domain: tuple[int, ...], measurements: tuple[int, ...]) -> None:
        """The dot test: ⟨Ax, y⟩ = ⟨x, Aᵀy⟩, for a random y, and for y = Ax, which shows a wrong factor best."""
        x = random_like(domain)
        image = self.apply(x)
        require(0 < dot(image, image) < math.inf, "the operator returns only zeros, or NaN or infinity")
        for y in (image, random_like(measurements, seed=1)):
            left, right = dot(image, y), dot(x, self.adjoint(y))
            usual = max(abs(left), math.sqrt(dot(image, image) * dot(y, y) / y.numel()))
            if not abs(left - right) <= _MISMATCH * usual:
                raise WrongAdjoint(
                    f"the operator fails the dot test: <Ax, y> is {left:.4g}, and <x, adjoint(y)> is {right:.4g}; "
                    "A must be linear, and the second function its adjoint, which is not its inverse"
                )


class WrongAdjoint(InputError):
    """The two functions fail the dot test."""


def _as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    array = np.asarray(values)
    require(array.dtype.kind in "buifc", f"numbers are needed, not {array.dtype}")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
