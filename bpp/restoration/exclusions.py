"""The pixels that stay out of the fit, as one mask that says why each does."""

from dataclasses import dataclass, field
from enum import IntFlag

import torch
from torch import Tensor

from bpp.runtime.storage import in_strips
from bpp.runtime.tensors import Region, within


class Reason(IntFlag):
    MASKED = 1
    """The user's mask marks it."""
    MISSING = 2
    """The picture holds no value there."""
    HOT = 4
    """It is a hot or dead pixel."""
    TOO_SHARP = 8
    """It is part of a caption, a border or a burnt-out light, which no scene under the blur explains."""
    OTHER_COLOUR = 16
    """A colour mosaic measured another colour there, and this one is interpolated."""
    UNSEEN = MASKED | MISSING


@dataclass(frozen=True)
class Exclusions:
    """`flags` holds each pixel's `Reason`s, with one channel or as many as the picture. `reasons` are all in use."""

    flags: Tensor | None = field(default=None, repr=False)
    reasons: int = 0

    def __contains__(self, reasons: int) -> bool:
        return bool(self.reasons & reasons)

    def adding(self, pixels: Tensor | None, reason: Reason) -> "Exclusions":
        """With the boolean `pixels` left out too, if there are any."""
        if pixels is None:
            return self

        def merged(new: Tensor, old: Tensor | None) -> Tensor:
            flags = new.to(torch.uint8) * int(reason)
            return flags if old is None else flags | old

        return Exclusions(in_strips(merged, pixels, self.flags), self.reasons | reason)

    def where(self, reasons: int) -> Tensor | None:
        """The pixels that are left out for any of these reasons. None if none of them is in use."""
        return in_strips(lambda part: part & int(reasons) > 0, self.flags) if reasons in self else None

    def other_than(self, reasons: int) -> Tensor | None:
        """The other pixels. None if none of these reasons is in use."""
        return in_strips(lambda part: part & int(reasons) == 0, self.flags) if reasons in self else None

    def cut(self, region: Region) -> "Exclusions":
        return self if self.flags is None else Exclusions(within(self.flags, region).clone(), self.reasons)
