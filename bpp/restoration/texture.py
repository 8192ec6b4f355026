"""Giving back faint texture. The prior takes it for noise, so it is left in the residual, and shows in its spectrum."""

from functools import partial

import numpy as np
import torch
from scipy import fft, signal
from torch import Tensor

from bpp.estimates.sampling import patch_spectra, transfer
from bpp.operators.kernels import Kernel
from bpp.problem.problem import Problem
from bpp.runtime.storage import in_strips

_SIDE, _BANDS_IN_AN_OCTAVE = 64, 4
_NOISE_ALONE, _WEAKEST = 0.3, 0.1
"""From this frequency up the residual is noise. The operator's power is not taken for less than this share."""


def with_faint_texture(x: Tensor, problem: Problem, kernel: Kernel, scale: int) -> Tensor:
    """x plus a Wiener estimate from the residual, which is nothing if that is white. A blurs and reduces like this."""
    operator = problem.operator
    if min(problem.measured.shape[1:]) < 2 * _SIDE:
        return x
    prediction = operator.apply(x)
    trust = in_strips(lambda part: torch.as_tensor(problem.noise.weight(part)).sqrt().expand_as(part), prediction)
    residual = prediction.neg_().add_(problem.measured).mul_(trust)
    residual = residual if operator.seen is None else residual.mul_(operator.seen)
    spectra = np.concatenate([patch_spectra(plane[None], _SIDE) for plane in residual])
    frequency = np.hypot(fft.fftfreq(_SIDE)[:, None], fft.rfftfreq(_SIDE))
    bands = np.rint(_BANDS_IN_AN_OCTAVE * np.log2(1 + _SIDE * frequency / 2)).astype(int)
    sizes = np.bincount(bands.ravel()).clip(1)
    power = np.bincount(bands.ravel(), spectra.mean(axis=0).ravel()) / sizes
    noise = spectra[:, frequency >= _NOISE_ALONE].mean() * (1 + 2 / np.sqrt(len(spectra) * sizes))
    shares = (1 - noise / np.maximum(power, 1e-30)).clip(0)[bands] * (frequency < _NOISE_ALONE)
    passed = fft.rfft2(fft.irfft2(abs(transfer(kernel, (_SIDE * scale,) * 2)) ** 2)[::scale, ::scale]).real
    taps = fft.fftshift(fft.irfft2(shares / np.maximum(passed, _WEAKEST * passed.max())))[None, 1:, 1:]
    convolve = partial(signal.oaconvolve, in2=taps.astype(np.float32), mode="same")
    filtered = torch.from_numpy(in_strips(convolve, residual.cpu().numpy(), reach=_SIDE // 2)).to(x)
    return operator.adjoint(filtered.div_(trust)).add_(x)
