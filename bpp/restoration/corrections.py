"""What a photo needs beyond the model b = A x + noise. `Degradation.corrections` lists those that apply, in order."""

from dataclasses import replace

from torch import Tensor

from bpp.estimates.highlights import with_whole_highlights
from bpp.estimates.light import with_values_mixed
from bpp.operators.base import Operator
from bpp.problem.problem import Problem
from bpp.runtime.storage import copied


class Correction:
    """It changes the problem before the solver, and the solver's x after it. The last to begin is the first to end."""

    def before(self, problem: Problem) -> Problem:
        return problem

    def after(self, x: Tensor) -> Tensor:
        """It does not write to `x`."""
        return x


class KeptAsMeasured(Correction):
    """The boolean `pixels`, which the problem leaves out, come back as they were."""

    def __init__(self, pixels: Tensor) -> None:
        self._pixels = pixels

    def before(self, problem: Problem) -> Problem:
        self._operator, self._pixels = problem.operator, self._pixels.expand_as(problem.measured)
        self._values = problem.measured[self._pixels]
        return problem

    def after(self, x: Tensor) -> Tensor:
        x = copied(x)
        self._operator.crop(x)[self._pixels] = self._values
        return x


class WholeHighlights(Correction):
    """The specks that JPEG leaves in a clipped area count as clipped too."""

    def before(self, problem: Problem) -> Problem:
        return replace(problem, measured=with_whole_highlights(problem.measured))


class LinearLight(Correction):
    """The blur came before the camera's gamma curve."""

    def before(self, problem: Problem) -> Problem:
        return with_values_mixed(problem)


class PartlyUndone(Correction):
    """Only this `amount` of the `blur` is undone. The rest of the result is A x, the input without its noise."""

    def __init__(self, blur: Operator, amount: float) -> None:
        self._blur, self._amount = blur, amount

    def after(self, x: Tensor) -> Tensor:
        blurred, x = self._blur.apply(x), copied(x)
        self._blur.crop(x).lerp_(blurred, 1 - self._amount)
        return x
