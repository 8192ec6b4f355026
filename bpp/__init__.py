"""Block plug-and-play image restoration.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bpp.runtime.version import VERSION

if TYPE_CHECKING:
    from bpp.api.prior import Prior
    from bpp.api.reconstructor import BlockPHILAReconstructor
    from bpp.api.restore import restore
    from bpp.restoration.module import RestorationModule
    from bpp.restoration.result import Result
    from bpp.restoration.settings import Settings
    from bpp.runtime.errors import InputError, RestorationWarning
    from bpp.solver.phila import BlockPHILA
    from bpp.solver.progress import Step
    from bpp.solver.settings import SolverSettings
    from bpp.training.data import CropDataModule
    from bpp.training.module import GSDenoiserModule

__version__ = VERSION

__all__ = [
    "BlockPHILA",
    "BlockPHILAReconstructor",
    "CropDataModule",
    "GSDenoiserModule",
    "InputError",
    "Prior",
    "RestorationModule",
    "RestorationWarning",
    "Result",
    "Settings",
    "SolverSettings",
    "Step",
    "restore",
]

# Imported on first use, so that the command lines can answer before torch has loaded.
_HOMES = {
    "BlockPHILA": "solver.phila",
    "BlockPHILAReconstructor": "api.reconstructor",
    "CropDataModule": "training.data",
    "GSDenoiserModule": "training.module",
    "InputError": "runtime.errors",
    "Prior": "api.prior",
    "RestorationModule": "restoration.module",
    "RestorationWarning": "runtime.errors",
    "Result": "restoration.result",
    "Settings": "restoration.settings",
    "SolverSettings": "solver.settings",
    "Step": "solver.progress",
    "restore": "api.restore",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bpp' has no attribute {name!r}")
    return getattr(import_module(f"bpp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
