"""Block-PHILA: Algorithm 1 of Porta, Rebegoldi and Sebastiani."""

import math
from collections.abc import Mapping

from torch import Tensor

from bpp.runtime.errors import require
from bpp.runtime.tensors import Region, dot, no_gradients, whole
from bpp.solver.line_search import search
from bpp.solver.progress import Method, Step, verdict
from bpp.solver.rules import Variant
from bpp.solver.settings import SolverSettings
from bpp.solver.terms import Remembering, Term

_PRIOR = "prior."


class BlockPHILA(Method):
    """Minimises F = data + prior over a C×H×W tensor, one block at a time.

    `blocks` are pairs of slices that tile the tensor; by default there is one. `start` is left alone.

        solver = BlockPHILA(start, data, prior, settings=SolverSettings(method="gd-bb"))
        for step in solver:
            print(step.objective)
        solver.x, solver.status
    """

    def __init__(
        self,
        start: Tensor,
        data: Term,
        prior: Term,
        blocks: list[Region] | None = None,
        settings: SolverSettings | None = None,
    ) -> None:
        self._settings = settings or SolverSettings()
        self._prior, self._variant = prior, Variant.of(self._settings)
        self._last_visits: dict[int | None, Step] = {}
        self._visits_read = 0
        with no_gradients():
            super().__init__(start, data, blocks or [whole(start)], self._settings.max_sweeps)
            values = data.start(self.x, self.blocks), self._first_prior()
        require(math.isfinite(sum(values)), "F is not finite at the start; check the picture's range and the weights")
        self.first: Step = Step(0, self._settings.steplength, *values, merit=sum(values))

    def snapshot(self) -> dict[str, Tensor]:
        kept = self._prior.snapshot() if isinstance(self._prior, Remembering) else {}
        return super().snapshot() | {_PRIOR + name: value for name, value in kept.items()}

    def resume(self, snapshot: Mapping[str, Tensor], history: list[Step], pending: list[int] | None = None) -> None:
        super().resume(snapshot, history, pending)
        if isinstance(self._prior, Remembering):
            names = (name for name in snapshot if name.startswith(_PRIOR))
            self._prior.resume({name.removeprefix(_PRIOR): snapshot[name] for name in names})

    def _first_prior(self) -> float:
        return self._prior.start(self.x, self.blocks)

    def _step(self, sweep: int, index: int) -> Step:
        settings, variant = self._settings, self._variant

        # Step 1: the block.
        before = self.history[-1] if self.history else self.first
        if self._rests(index):
            return before.after(None, 0.0, steplength=before.steplength, accepted=True, block=index)
        block, memory = self.blocks[index], self._memory[index]
        data, prior = self._data.at(self.x, block), self._prior.at(self.x, block)
        gradient = variant.splitting.gradient(data, prior)

        # Step 2: the metric D, the steplength α and the inertia β.
        metric = variant.metric(memory, gradient, sweep)
        steplength = min(settings.alpha_max, max(settings.alpha_min, variant.steplength(memory, gradient, metric)))
        last = memory.pop("step", None)
        inertia = 0.0 if last is None else variant.inertia(sweep)

        # Step 3: the inexact proximal point ỹ, as the direction d = ỹ − x.
        curvature = metric / steplength
        linear = gradient if last is None or not inertia else gradient - inertia * curvature * last
        direction, prox_change = variant.splitting.direction(data, linear, curvature)

        # Step 4: the model's value h(ỹ). Only rounding can make it positive.
        model = min(dot(linear + 0.5 * curvature * direction, direction) + prox_change, 0.0)

        # Steps 5 and 6: the line search on the merit function, and the update.
        slack = 0.5 * variant.gamma * dot(last, last) if last is not None and variant.gamma else 0.0
        if settings.rest and -model <= settings.rest * abs(before.objective or 0) * direction.numel() / self.x.numel():
            return before.after(None, slack, steplength=steplength, accepted=True, block=index)  # not worth a trial
        trial, backtracks = search(direction, model, slack, data, prior, variant.gamma, settings)
        if trial:
            trial.take(self.x, block, data, prior)
            memory["step"] = trial.step
        return before.after(
            trial, slack, steplength=steplength, inertia=inertia, backtracks=backtracks, predicted=-model, block=index
        )

    def _rests(self, index: int) -> bool:
        """Whether its last visit found no step worth trying. Such a visit records no predicted decrease."""
        self._last_visits |= {step.block: step for step in self.history[self._visits_read :]}
        self._visits_read = len(self.history)
        last = self._last_visits.get(index) if self._settings.rest else None
        return bool(last and last.accepted and not last.predicted)

    def _verdict(self) -> str | None:
        if len(self.history) % len(self.blocks) == 0 and all(map(self._rests, range(len(self.blocks)))):
            return "converged"
        return verdict(self.first, self.history, len(self.blocks), self._settings.tol, self._settings.stop)
