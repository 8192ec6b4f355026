"""Keeping every nth value."""

import numpy as np

from bpp.operators.base import Operator
from bpp.operators.convolution import Convolution


class Subsampling(Convolution):
    """A x = x[:, ::factor, ::factor, …]. Each side of `domain` is a multiple of the factor."""

    def __init__(self, domain: tuple[int, ...], factor: int) -> None:
        if any(side % factor for side in domain):
            raise ValueError(f"the sides {domain} are not multiples of {factor}")
        super().__init__(np.ones((1,) * len(domain)), tuple(side // factor for side in domain), factor)

    def __matmul__(self, inner: Operator) -> Operator:
        """After a convolution, the two share one FFT, and keep a closed form for the prox."""
        return inner.subsampled(self.scale) if isinstance(inner, Convolution) else super().__matmul__(inner)
