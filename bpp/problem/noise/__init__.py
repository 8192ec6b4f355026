"""The noise models behind `--noise`. Nothing here imports torch, so options are checked at once."""

from pkgutil import resolve_name

from bpp.problem.noise.model import Noise

MODELS = {
    "gaussian": "gaussian:Gaussian",
    "cauchy": "cauchy:Cauchy",
    "poisson": "poisson:Poisson",
}


def noise_model(name: str) -> type[Noise]:
    return resolve_name(f"{__name__}.{MODELS[name]}")
