"""What the solver asks of a term of F."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

from torch import Tensor

from bpp.runtime.tensors import Region


class Local(Protocol):
    """A term as a function of a step on one block, all other blocks fixed."""

    def gradient(self) -> Tensor:
        """The block's part of the gradient."""

    def change(self, step: Tensor) -> float:
        """The value after the step less the value before it."""

    def accept(self, step: Tensor) -> None:
        """The solver is about to add this step to the block."""


@runtime_checkable
class Proximable(Local, Protocol):
    """What the forward-backward variants ask of the data term as well."""

    def prox(self, linear: Tensor, curvature: Tensor | float, tau: float, min_steps: int) -> Tensor:
        """A step d with h(d) ≤ 2 min h / (2 + τ), where h(d) = ⟨linear, d⟩ + ½ ⟨d, curvature·d⟩ + change(d)."""


@runtime_checkable
class Constrained(Local, Protocol):
    """A data term that allows only some steps."""

    def project(self, step: Tensor) -> Tensor:
        """The nearest step that is allowed, entry by entry."""


class Term(Protocol):
    """A term of F, on C×H×W tensors. A block is a pair of slices: `x[:, *block]`."""

    def start(self, x: Tensor, blocks: list[Region]) -> float:
        """Called before the first step. Returns the value at x."""

    def at(self, x: Tensor, block: Region) -> Local:
        """The term on one block of the current iterate."""


@runtime_checkable
class Remembering(Term, Protocol):
    """A term that keeps something between steps, which an interrupted run must save."""

    def start(self, x: Tensor, blocks: list[Region], own: list[Region] | None = None) -> float:
        """If processes share the blocks, it returns only the share of this process's `own` ones."""

    def parts(self, block: Region) -> list[Tensor]:
        """The views of the snapshot that belong to one block, so that its process can send them to the others."""

    def snapshot(self) -> dict[str, Tensor]: ...

    def resume(self, snapshot: Mapping[str, Tensor]) -> None:
        """It is empty if the saved run's term kept nothing."""
