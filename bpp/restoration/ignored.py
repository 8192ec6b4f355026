"""Options that were given, but that the chosen method or task has no use for."""

from dataclasses import fields

from bpp.operators.kernels import MICROSCOPES
from bpp.restoration.settings import BASELINES, Settings
from bpp.solver.settings import Constants

_OF_BLOCK_PHILA = tuple(item.name for item in fields(Constants))
_UNUSED_BY = {
    "gs-pnp": _OF_BLOCK_PHILA,
    "bcred": (*_OF_BLOCK_PHILA, "tol"),
    "dpir": (*_OF_BLOCK_PHILA, "tol", "max_sweeps", "steplength", "strength", "sigma", "rho"),
}
_NEEDED_PART = {"beta_max": "i", "gamma": "i", "tau": "fb", "min_prox_steps": "fb", "mu": "vm"}
"""The part of a variant's name, without which it has no use for the constant."""


def ignored_options(settings: Settings) -> tuple[str, ...]:
    """A warning for each. They are not refused, since one config may serve several methods."""
    return tuple(f"--{name.replace('_', '-')} is ignored {why}" for name, why in why_ignored(settings).items())


def why_ignored(settings: Settings) -> dict[str, str]:
    """By the option's name, as the end of a sentence."""
    method, reasons = settings.method, {}
    if method in BASELINES:
        reasons = dict.fromkeys(_UNUSED_BY[method], f"by method {method}")
    elif method:
        reasons = {name: f"by method {method}" for name, part in _NEEDED_PART.items() if part not in method.split("-")}
    else:
        reasons = {"mu": "by the default method"}
    if settings.task != "sr":
        reasons["scale"] = f"by task {settings.task}"
    if settings.task != "deblur":
        reasons["amount"] = f"by task {settings.task}"
    elif settings.restores_volumes:
        reasons["amount"] = "with a 3-D PSF"
    if settings.blur.name not in MICROSCOPES:
        reasons |= dict.fromkeys(("na", "immersion", "wavelength", "pinhole"), "without --kernel widefield or confocal")
    elif settings.blur.name == "widefield":
        reasons["pinhole"] = "by --kernel widefield"
    if not settings.restores_volumes:
        reasons["voxel_size"] = "without a 3-D PSF"
    return {name: why for name, why in reasons.items() if settings.is_given(name)}
