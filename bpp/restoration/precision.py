"""`precision="auto"`: when bfloat16 is taken, and when it is given up."""

import torch

from bpp.solver.progress import Step

LEAST_PIXELS = 500_000
"""A smaller picture would gain little beside the imports, and stays the same on every machine."""
STALLED = "the line search stalled in bfloat16, so the rest ran in float32"
_MOST_BACKTRACKS = 3


def has_bfloat16(device: torch.device) -> bool:
    """Whether it has instructions for that type. They make the network faster, and emulating them far slower."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()  # noqa: SLF001


def stalls(step: Step) -> bool:
    return not step.accepted or step.backtracks > _MOST_BACKTRACKS
