"""What the solver asks of a linear operator. Only `apply` and `adjoint` must be written; all else has a default."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from bpp.operators.spectrum import least_squares, probed_spectrum
from bpp.runtime.tensors import Region


class Summary(NamedTuple):
    """What the defaults need to know of an operator's singular values."""

    norm: float
    """The largest one."""
    lost: float
    """The share of them that is all but zero."""
    is_identity: bool = False


class Operator(ABC):
    """A linear map from an unknown x to real measurements of any shape.

    The first axis of x is its channels, and `domain` holds its other sides, of which there may be any number.

    Attributes:
        frame: The part of x that is the image. The rest is a margin, which only the measurements' edges depend on.
        reach: Along each axis, how far apart two unknowns can be that share a measurement. None if there is no limit.
        circular: Whether x wraps round at its edges.
        seen: Which measurements were taken, if not all. A x is 0 at the others.
    """

    reach: tuple[int, ...] | None = None
    circular: bool = False
    seen: Tensor | None = None

    def __init__(self, domain: tuple[int, ...], channels: int | None = None) -> None:
        """`channels` is None if it acts on each channel alone, and so takes any number of them."""
        self.domain, self.channels = tuple(domain), channels
        self.frame: Region = tuple(slice(0, side) for side in domain)

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """A x, as a new tensor."""

    @abstractmethod
    def adjoint(self, measurements: Tensor) -> Tensor:
        """Aᵀ y, as a new tensor."""

    def __matmul__(self, inner: "Operator") -> "Operator":
        """The operator that applies `inner` first, and then this one."""
        return Composition(self, inner)

    def restrict(self, block: Region, like: Tensor) -> "LocalOperator":
        """A for steps on one block of x, computing on the device and in the type of `like`, which is shaped as x.

        An operator with a `reach` should override this, so that a block's cost does not grow with the image.
        """
        return _Embedded(self, block, like)

    def backproject(self, measurements: Tensor) -> Tensor:
        """A first guess of x."""
        return least_squares(self.apply, self.adjoint, measurements, self.summary.norm)

    @cached_property
    def summary(self) -> Summary:
        norm, _, lost = probed_spectrum(self.apply, self.adjoint, (self.channels or 1, *self.domain))
        return Summary(norm, lost)

    def crop(self, x: Tensor, extent: Region | None = None) -> Tensor:
        """The frame of x, or an `extent` relative to the frame. Beyond x, its edges repeat."""
        if extent is None:
            return x[:, *self.frame]
        for dim, (side, frame, part) in enumerate(zip(self.domain, self.frame, extent, strict=True), start=1):
            index = torch.arange(part.start, part.stop, device=x.device) + frame.start
            x = x.index_select(dim, index.clamp(0, side - 1))
        return x


class LocalOperator(ABC):
    """M = A U for one block U: it maps a step on the block to the change in the measurements that the block reaches.

    By default it reaches all of them.
    """

    has_closed_form = False
    """Whether `precondition` is the exact inverse."""

    @abstractmethod
    def apply(self, step: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, measurements: Tensor) -> Tensor: ...

    def take(self, measurements: Tensor) -> Tensor:
        """The part of all measurements that this block reaches. The caller does not write to it."""
        return measurements

    def add_to(self, measurements: Tensor, change: Tensor) -> None:
        """Add a result of `apply` to all measurements, in place."""
        measurements += change

    def precondition(self, vector: Tensor, shift: float) -> Tensor:
        """(shift·I + MᵀM)⁻¹ vector, or any positive definite approximation of it, up to a factor."""
        return vector


class _Embedded(LocalOperator):
    """Each step is set in an x of zeros, and the whole operator is applied to that."""

    def __init__(self, operator: Operator, block: Region, like: Tensor) -> None:
        self._operator, self._block, self._shape = operator, block, (len(like), *operator.domain)

    def apply(self, step: Tensor) -> Tensor:
        x = step.new_zeros(self._shape)
        x[:, *self._block] = step
        return self._operator.apply(x)

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self._operator.adjoint(measurements)[:, *self._block]


class Composition(Operator):
    """`outer` after `inner`. It is taken to have no limit to its reach, which is right for any pair."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(inner.domain, inner.channels or outer.channels)
        self._outer, self._inner, self.frame, self.circular = outer, inner, inner.frame, inner.circular

    def apply(self, x: Tensor) -> Tensor:
        return self._outer.apply(self._inner.apply(x))

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self._inner.adjoint(self._outer.adjoint(measurements))
