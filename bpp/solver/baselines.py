"""The three methods that the paper compares Block-PHILA with."""

from collections.abc import Callable

from torch import Tensor

from bpp.problem.data import DataTerm
from bpp.problem.start import data_prox
from bpp.runtime.devices import import_deepinv
from bpp.runtime.tensors import Region, dot, grow, whole
from bpp.solver.line_search import Trial
from bpp.solver.progress import Method, Step, verdict
from bpp.solver.terms import Term

Denoiser = Callable[[Tensor, float], Tensor]
"""Takes a C×H×W patch and a noise level."""

_ACCURATE = 1e-3
"""The τ of a prox that stands in for an exact one."""


class GSPnP(Method):
    """Hurault, Leclaire and Papadakis: proximal gradient on the whole picture.

    The steplength shrinks by a tenth, for good, whenever F does not fall by 0.1 ‖step‖² / steplength.
    """

    _data: DataTerm

    def __init__(
        self, start: Tensor, data: DataTerm, prior: Term, steplength: float, max_sweeps: int, tol: float
    ) -> None:
        super().__init__(start, data, [whole(start)], max_sweeps)
        self._prior, self._tol = prior, tol
        values = data.start(self.x, self.blocks), prior.start(self.x, self.blocks)
        self.first: Step = Step(0, steplength, *values, merit=sum(values))

    def _step(self, sweep: int, index: int) -> Step:
        before, block = self.history[-1] if self.history else self.first, self.blocks[0]
        data, prior = self._data.squares_at(self.x, block), self._prior.at(self.x, block)
        for backtracks in range(50):
            steplength = before.steplength * 0.9**backtracks
            trial = Trial.of(data.prox(prior.gradient(), 1 / steplength, _ACCURATE, 1), data, prior)
            if -trial.merit >= 0.1 * dot(trial.step, trial.step) / steplength:
                trial.take(self.x, block, data, prior)
                return before.after(trial, 0.0, steplength=steplength, backtracks=backtracks)
        return before.after(None, 0.0, steplength=steplength, backtracks=backtracks, predicted=float("inf"))

    def _verdict(self) -> str | None:
        return verdict(self.first, self.history, 1, self._tol, "paper")


class BCRED(Method):
    """Sun, Liu and Kamilov: x ← x − α (∇𝒟(x) + ϱ (x − D(x))) on one padded block at a time, with a fixed α."""

    def __init__(
        self,
        start: Tensor,
        data: DataTerm,
        denoiser: Callable[[Tensor], Tensor],
        blocks: list[Region],
        halo: int,
        rho: float,
        steplength: float,
        max_sweeps: int,
    ) -> None:
        super().__init__(start, data, blocks, max_sweeps)
        self._denoiser, self._halo, self._rho, self._steplength = denoiser, halo, rho, steplength
        data.start(self.x, blocks)

    def _step(self, sweep: int, index: int) -> Step:
        block = self.blocks[index]
        outer, inner = grow(block, self._halo, self.x.shape)
        data = self._data.at(self.x, block)
        removed = self.x[:, *block] - self._denoiser(self.x[:, *outer])[:, *inner]
        step = -self._steplength * (data.gradient() + self._rho * removed)
        data.accept(step)
        self.x[:, *block] += step
        return Step(len(self.history) + 1, self._steplength)


class DPIR(Method):
    """Zhang and others: half-quadratic splitting on the whole picture, with deepinv's schedule of eight steps."""

    _data: DataTerm

    def __init__(self, start: Tensor, data: DataTerm, denoiser: Denoiser, noise_level: float) -> None:
        self._sigmas, self._steplengths, steps = import_deepinv("optim.dpir").get_DPIR_params(noise_level)
        self._denoiser = denoiser
        super().__init__(start, data, [whole(start)], steps)

    def _step(self, sweep: int, index: int) -> Step:
        steplength = float(self._steplengths[sweep])
        self.x = self._denoiser(data_prox(self._data, self.x, steplength, _ACCURATE), float(self._sigmas[sweep]))
        return Step(sweep + 1, steplength)
