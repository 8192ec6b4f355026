"""Measurements that were not taken."""

from functools import cached_property

from torch import Tensor

from bpp.operators.base import LocalOperator, Operator, Summary
from bpp.operators.interpolation import fill_holes
from bpp.runtime.storage import copied, in_strips
from bpp.runtime.tensors import Region


class Mask(Operator):
    """A x = seen ⊙ x. `seen` is boolean, with one channel or as many as x.

    `filled` says that the measurements hold a good guess where they were not seen, from which the solver may start.
    """

    seen: Tensor

    def __init__(self, seen: Tensor, filled: bool = False) -> None:
        super().__init__(seen.shape[1:], len(seen) if len(seen) > 1 else None)
        self.filled = filled
        self.seen, self.reach = seen, (0,) * len(self.domain)

    def apply(self, x: Tensor) -> Tensor:
        return in_strips(Tensor.mul, x, self.seen)

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.apply(measurements)

    def __matmul__(self, inner: Operator) -> Operator:
        if inner.seen is not None:
            return super().__matmul__(inner)
        is_plain = inner.reach == self.reach and inner.summary.is_identity
        return self if is_plain else _Masked(self, inner)

    def restrict(self, block: Region, like: Tensor) -> LocalOperator:
        return _LocalMask(self.seen[:, *block], block)

    def backproject(self, measurements: Tensor) -> Tensor:
        return copied(measurements) if self.filled else fill_holes(measurements, self.seen)

    @cached_property
    def summary(self) -> Summary:
        """Holes are no lost frequencies. The defaults allow for them in another way."""
        return Summary(norm=1.0, lost=0.0)


class _LocalMask(LocalOperator):
    has_closed_form = True

    def __init__(self, seen: Tensor, block: Region) -> None:
        self._seen, self._block = seen, block

    def apply(self, step: Tensor) -> Tensor:
        return step * self._seen

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self.apply(measurements)

    def take(self, measurements: Tensor) -> Tensor:
        return measurements[:, *self._block].clone()

    def add_to(self, measurements: Tensor, change: Tensor) -> None:
        measurements[:, *self._block] += change

    def precondition(self, vector: Tensor, shift: float) -> Tensor:
        return vector / (shift + self._seen.to(vector.dtype))


class _Masked(Operator):
    """A mask after another operator, whose reach and preconditioner it keeps."""

    seen: Tensor

    def __init__(self, mask: Mask, inner: Operator) -> None:
        super().__init__(inner.domain, inner.channels or mask.channels)
        self.seen, self._mask, self._inner = mask.seen, mask, inner
        self.frame, self.reach, self.circular = inner.frame, inner.reach, inner.circular

    def apply(self, x: Tensor) -> Tensor:
        return self._inner.apply(x).mul_(self.seen)

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self._inner.adjoint(in_strips(Tensor.mul, measurements, self.seen))

    def restrict(self, block: Region, like: Tensor) -> LocalOperator:
        return _LocalMasked(self.seen, self._inner.restrict(block, like))

    def backproject(self, measurements: Tensor) -> Tensor:
        return self._inner.backproject(self._mask.backproject(measurements))

    @cached_property
    def summary(self) -> Summary:
        return self._inner.summary._replace(is_identity=False)


class _LocalMasked(LocalOperator):
    def __init__(self, seen: Tensor, inner: LocalOperator) -> None:
        self._seen, self._inner = inner.take(seen), inner

    def apply(self, step: Tensor) -> Tensor:
        return self._inner.apply(step) * self._seen

    def adjoint(self, measurements: Tensor) -> Tensor:
        return self._inner.adjoint(measurements * self._seen)

    def take(self, measurements: Tensor) -> Tensor:
        return self._inner.take(measurements)

    def add_to(self, measurements: Tensor, change: Tensor) -> None:
        self._inner.add_to(measurements, change)

    def precondition(self, vector: Tensor, shift: float) -> Tensor:
        return self._inner.precondition(vector, shift)
