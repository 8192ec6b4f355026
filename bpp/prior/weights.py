"""Weight files: finding, reading and writing them. Loading is strict and runs no pickled code."""

import json
import pickle
import re
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save
from torch import Tensor

from bpp.prior.architecture import ACTIVATIONS, PREFIX, Architecture
from bpp.prior.learned import Learned, from_json, to_json
from bpp.runtime.devices import import_deepinv
from bpp.runtime.errors import InputError, first_line, require
from bpp.runtime.files import find_weights, shipped
from bpp.runtime.writing import writing

FORMAT_VERSION = 2
CHECKPOINT_KEY = "bpp"
"""The entry of a training checkpoint that holds the same metadata as a weight file."""

_BUNDLED = {
    "bundled": {"color": "", "gray": ""},
    "bundled-v1": {"color": "v1", "gray": "v1"},
    "bundled-v2": {"color": "v2", "gray": ""},
}
"""Each model's folder within `checkpoints`."""
_METRIC = re.compile(r"\w*(psnr|ssim|metric)\w*\.", re.IGNORECASE)
"""The keys of torchmetrics' state, such as `train_PSNR.data_range`."""

# Bookkeeping classes in the Lightning checkpoints of samuro95/GSPnP. They are read as inert dicts.
_INERT = [
    "argparse.Namespace",
    "pytorch_lightning.utilities.parsing.AttributeDict",
    "pytorch_lightning.callbacks.model_checkpoint.ModelCheckpoint",
    "pytorch_lightning.callbacks.early_stopping.EarlyStopping",
    "pytorch_lightning.callbacks.lr_monitor.LearningRateMonitor",
    "lightning.fabric.utilities.data.AttributeDict",
    "lightning_fabric.utilities.data.AttributeDict",
]


@dataclass(frozen=True)
class Weights:
    """A GS-DRUNet's state dict and what is known of it. The defaults describe the official model."""

    state: Mapping[str, Tensor] = field(repr=False)
    sigma_range: tuple[float, float] = (0.0, 50 / 255)
    tuning: str = "paper"
    recipe: Mapping[str, Any] = field(default_factory=dict)
    learned: Mapping[str, Learned] = field(default_factory=dict)
    """By task, the corrections to `tuning` that were trained with these weights."""
    activation: str = "ELU"

    @property
    def architecture(self) -> Architecture:
        return Architecture.of(self.state, self.activation)

    def network(self) -> Any:
        """A new deepinv `GSDRUNet` holding a copy of these weights."""
        network = self.architecture.build()
        network.load_state_dict(self.state, strict=True)
        return network

    def metadata(self) -> dict[str, str]:
        return {
            "format_version": str(FORMAT_VERSION),
            "architecture": json.dumps(asdict(self.architecture)),
            "sigma_range": json.dumps(self.sigma_range),
            "tuning": self.tuning,
            "learned": to_json(self.learned),
            "recipe": json.dumps(self.recipe),
        }

    def save(self, path: Path) -> None:
        require_finite(self.state)
        tensors = {key: value.detach().cpu().contiguous() for key, value in self.state.items()}
        with writing(path) as file:
            file.write(save(tensors, self.metadata()))


def load_weights(source: str | Path, channels: int = 3) -> Weights:
    """Load `bundled`, `bundled-v1`, `bundled-v2`, `official` or a file. `channels` picks grey or colour."""
    if isinstance(source, str) and source in _BUNDLED:
        kind = "gray" if channels == 1 else "color"
        source = shipped("checkpoints") / _BUNDLED[source][kind] / f"gsdrunet-compact-{kind}.safetensors"
    try:
        official = "GSDRUNet_grayscale_torch.ckpt" if channels == 1 else "GSDRUNet_torch.ckpt"
        content = (
            download("gradientstep", official) if source == "official" else read_checkpoint(find_weights(str(source)))
        )
        weights = _from_checkpoint(content)
        _require_complete(weights)
        require_finite(weights.state)
    except InputError as error:
        raise InputError(f"weights {source}: {error}") from error
    return weights


def read_checkpoint(path: Path) -> Any:
    """The content of a safetensors or PyTorch file; the first comes back as a checkpoint would."""
    require(path.is_file(), "no such file")
    try:
        with path.open("rb") as file:
            head = file.read(64)
        require(head, "the file is empty")
        if head[8:9] == b"{":
            with safe_open(path, "pt") as tensors:
                state = {key: tensors.get_tensor(key) for key in tensors.keys()}  # noqa: SIM118
                return {"state_dict": state, CHECKPOINT_KEY: tensors.metadata()}
        require(not head.lstrip().startswith(b"<"), "it is an HTML page, not weights; download the file itself")
        require(head.startswith((b"PK", b"\x80")), "it is neither a safetensors file nor a PyTorch checkpoint")
        with torch.serialization.safe_globals([(OrderedDict, name) for name in _INERT]), path.open("rb") as file:
            return torch.load(file, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except pickle.UnpicklingError as error:
        raise InputError("it is damaged, or holds pickled code, which is never run") from error
    except Exception as error:  # each reader has its own errors for a damaged file
        raise InputError(f"it is truncated or damaged ({first_line(error)})") from error


def download(model: str, name: str) -> Any:
    """A checkpoint from deepinv's address, kept in deepinv's cache."""
    url = import_deepinv("models.utils").get_weights_url(model_name=model, file_name=name)
    cached = Path(torch.hub.get_dir()) / "checkpoints" / name
    if not cached.is_file():
        try:
            cached.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(url, str(cached))
        except OSError as error:
            raise InputError(
                f"the download failed ({first_line(error)}). Get {url} and save it as {cached}, "
                "or use the weights `bundled`, which need no download"
            ) from error
    try:
        return read_checkpoint(cached)
    except InputError as error:
        raise InputError(f"{error}; delete {cached} to download it again") from error


def _from_checkpoint(content: Any) -> Weights:
    state = content.get("state_dict", content) if isinstance(content, Mapping) else None
    if not isinstance(state, Mapping):
        raise InputError("it holds no state dict")
    # A training checkpoint holds the raw weights and their running average; the average is the model.
    owner = "average." if f"average.{PREFIX}m_head.weight" in state else ""
    state = {str(key).removeprefix(owner): value for key, value in state.items() if str(key).startswith(owner)}
    state = {key: value for key, value in state.items() if not _METRIC.match(key)}
    require(all(isinstance(value, Tensor) for value in state.values()), "its state dict holds more than tensors")
    weights = Weights({key: value.float() for key, value in state.items()}, activation=_activation(content))
    metadata = content.get(CHECKPOINT_KEY) or {}
    if "format_version" not in metadata:
        return weights
    version = metadata["format_version"]
    require(version in ("1", "2"), f"it has format version {version}; upgrade block-phila to read it")
    try:
        low, high = json.loads(metadata["sigma_range"])
        learned = {} if version == "1" else from_json(metadata["learned"])
        recipe, activation = json.loads(metadata["recipe"]), json.loads(metadata["architecture"])["activation"]
        return Weights(weights.state, (low, high), metadata["tuning"], recipe, learned, activation)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"its metadata is damaged ({first_line(error)})") from error


def _activation(content: Mapping[str, Any]) -> str:
    """From the hyper-parameters of samuro95/GSPnP: a dictionary or a namespace, perhaps within another."""
    found = content.get("hyper_parameters", content.get("hparams"))
    for _ in range(2):
        values = {**getattr(found, "__dict__", {}), **(found if isinstance(found, Mapping) else {})}
        if "act_mode" in values:
            return {mode: name for name, mode in ACTIVATIONS.items()}.get(
                str(values["act_mode"]), str(values["act_mode"])
            )
        found = values.get("hparams", {})
    return "ELU"


def _require_complete(weights: Weights) -> None:
    expected = weights.architecture.shapes()
    for key in sorted(expected.keys() | weights.state.keys()):
        require(key in weights.state, f"the key {key} is missing")
        require(key in expected, f"the key {key} is not part of a GS-DRUNet")
        require(weights.state[key].shape == expected[key], f"{key} has the wrong shape")


def require_finite(state: Mapping[str, Tensor]) -> None:
    for key, value in state.items():
        require(value.isfinite().all(), f"{key} holds NaN or infinity")
