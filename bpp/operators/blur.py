"""The operator that goes with a kernel."""

from bpp.operators.convolution import Convolution
from bpp.operators.field import KernelField, Placement
from bpp.operators.kernels import Kernel
from bpp.operators.volume import VolumeBlur


def blur_operator(
    kernel: Kernel, shape: tuple[int, ...], scale: int, circular: bool, placement: Placement | None = None
) -> Convolution:
    """For a matrix, a 3-D PSF or a 4-D field. The arguments are those of `KernelField`."""
    if kernel.ndim == 4:
        return KernelField(kernel, shape, scale, circular, placement)
    return VolumeBlur(kernel, shape, circular) if kernel.ndim == 3 else Convolution(kernel, shape, scale, circular)
