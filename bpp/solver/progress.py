"""The bookkeeping that every method shares: the record of a step, the history, and when to stop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from bpp.runtime.storage import copied, new_like
from bpp.runtime.tensors import Region, dot, no_gradients
from bpp.solver.line_search import Trial
from bpp.solver.rules import Memory
from bpp.solver.terms import Term


@dataclass(frozen=True)
class Step:
    """One block update. The values of F are those after it, and None for methods that have no F."""

    iteration: int
    """Block updates so far, this one included."""
    steplength: float
    data: float | None = None
    prior: float | None = None
    merit: float | None = None
    """Ψ: F plus γ/2 times the squared norm of each block's last step."""
    inertia: float = 0.0
    backtracks: int = 0
    predicted: float = 0.0
    """−h(ỹ): the decrease that the step's model promised."""
    accepted: bool = True
    block: int | None = None
    """Its place among Block-PHILA's blocks."""
    step_norm: float = 0.0
    """The Euclidean length of the change in x, for methods that have an F."""

    @property
    def objective(self) -> float | None:
        return None if self.data is None or self.prior is None else self.data + self.prior

    def after(self, trial: Trial | None, slack: float, **details: Any) -> "Step":
        """The next record. F is carried along by differences, so the network never sees the whole picture."""
        assert self.data is not None and self.prior is not None and self.merit is not None
        data, prior, merit = (trial.data, trial.prior, trial.merit) if trial else (0.0, 0.0, 0.0)
        values = {"data": self.data + data, "prior": self.prior + prior, "merit": self.merit + merit - slack}
        values["step_norm"] = math.sqrt(dot(trial.step, trial.step)) if trial else 0.0
        return Step(self.iteration + 1, **{**values, "accepted": trial is not None, **details})

    def moved(self, before: "Step", behind: "Step") -> "Step":
        """The same update, which followed `before`, as if it had followed `behind`."""
        names = "iteration", "data", "prior", "merit"
        return replace(self, **{n: getattr(behind, n) + (getattr(self, n) - getattr(before, n)) for n in names})


class Method(ABC):
    """An iteration over blocks. Iterating yields a `Step` after each update of `x`, until `status` is set."""

    def __init__(self, start: Tensor, data: Term, blocks: list[Region], max_sweeps: int) -> None:
        self.x, self.blocks, self.max_sweeps = copied(start), blocks, max_sweeps
        self._data = data
        self.status: str | None = None
        self.history: list[Step] = []
        self.first: Step | None = None
        """The state before any step, for methods that have an F."""
        self.pending: list[int] = []
        """The blocks that the current sweep has yet to update."""
        self._memory: list[Memory] = [{} for _ in blocks]
        self._shelves: dict[str, tuple[Tensor, ...]] = {}
        self._first_tested = 0

    def __iter__(self) -> Iterator[Step]:
        while True:
            self.status = self._verdict() if len(self.history) >= self._first_tested else None
            if self.status is None and len(self.history) >= self.max_sweeps * len(self.blocks):
                self.status = "max_sweeps"
            if self.status:
                return
            done, self.pending = len(self.history), self.pending or list(range(len(self.blocks)))
            with no_gradients():  # entered for each round, so the caller's mode holds between them
                self._round(done // len(self.blocks))
            yield from self.history[done:]

    @property
    def objective(self) -> list[float]:
        """F at the start and after each sweep, a last partial one included."""
        count = len(self.blocks)
        ends = self.history[count - 1 :: count] + (self.history[-1:] if len(self.history) % count else [])
        return [step.objective for step in (self.first, *ends) if step and step.objective is not None]

    def defer_convergence_test(self) -> None:
        """A term has become more exact, so there is no verdict before another sweep."""
        self._first_tested = len(self.history) + len(self.blocks)

    def settle(self) -> None:  # noqa: B027
        """Bring all of x up to date, where other processes update some of it."""

    def forget(self) -> None:
        """Free the blocks' memory and the data term's prediction, once the run is over."""
        del self._memory, self._shelves, self._data

    def snapshot(self) -> dict[str, Tensor]:
        """The tensors that, with `history`, let a run go on."""
        remembered = {
            f"{index}.{key}": value for index, memory in enumerate(self._memory) for key, value in memory.items()
        }
        return {"x": self.x, **remembered}

    def resume(self, snapshot: Mapping[str, Tensor], history: list[Step], pending: list[int] | None = None) -> None:
        """By default, the blocks were updated in their order."""
        count = len(self.blocks)
        self.history, self.pending = history, pending or list(range(len(history) % count, count))
        self.x.copy_(snapshot["x"])
        for name in (name for name in snapshot if name[0].isdigit()):
            index, key = name.split(".")
            self._memory[int(index)][key] = snapshot[name].to(self.x.device)
            self._shelve(int(index))
        self._data.start(self.x, self.blocks)

    def _round(self, sweep: int) -> None:
        """Update some of the pending blocks."""
        self.history.append(self._step(sweep, self.pending[0]))
        self._shelve(self.pending.pop(0))

    def _shelve(self, index: int) -> None:
        """What several blocks remember lies in one tensor of each kind, which may be on disk."""
        memory = self._memory[index]
        for key, value in memory.items() if len(self.blocks) > 1 else ():
            if key not in self._shelves:
                counts = [self.x[:, *block].numel() for block in self.blocks]
                self._shelves[key] = new_like(self.x).flatten().split(counts)
            memory[key] = self._shelves[key][index].view(value.shape).copy_(value)

    @abstractmethod
    def _step(self, sweep: int, index: int) -> Step: ...

    def _verdict(self) -> str | None:
        return None


class Direct(Method):
    """No iteration, for a problem that its start solves. It has no F, which would cost a pass of the network."""

    def __init__(self, start: Tensor, data: Term, blocks: list[Region]) -> None:
        super().__init__(start, data, blocks, max_sweeps=0)

    def _step(self, sweep: int, index: int) -> Step:
        raise AssertionError("it has converged before any step")

    def _verdict(self) -> str:
        return "converged"


def verdict(first: Step, history: list[Step], blocks: int, tol: float, stop: str) -> str | None:
    """`converged`, `stalled`, or None to go on.

    The paper tests the change in F after each block, so one flat block ends the run. By default a whole sweep is
    tested, and its predicted decrease must be small too: inertia that overshoots also leaves F almost unchanged.
    """
    span = 1 if stop == "paper" else blocks
    if not history or len(history) % span:
        return None
    recent, earlier = history[-span:], history[-span - 1] if len(history) > span else first
    before, after = earlier.objective or 0.0, recent[-1].objective or 0.0
    predicted = 0.0 if stop == "paper" and recent[-1].accepted else sum(step.predicted for step in recent)
    if tol > 0 and all(change <= tol * abs(before) for change in (abs(after - before), predicted)):
        return "converged"
    # A failed search drops the block's inertia, so a sweep that had some is worth another try.
    sweep = history[-blocks:]
    stuck = all((not step.accepted or not step.predicted) and not step.inertia for step in sweep)
    return "stalled" if len(sweep) == blocks and stuck and not all(step.accepted for step in sweep) else None
