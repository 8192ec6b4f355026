"""A second device, which computes on the CPU but refuses mixed devices, NumPy and, as MPS does, float64.

It rests on a private function of PyTorch's that cannot be undone, so `test_devices.py` runs it in its own process.
"""

import json
import sys
import traceback
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import lightning
import torch
import yaml
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import _pytree, backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

import bpp
from bpp.training.display import StepLogger
from tests.devices.cases import agreement, restorations
from tests.helpers import ROOT

aten, counts = torch.ops.aten, {"convolutions": 0, "waits": 0, "reads": 0}

_READING = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default, aten.masked_select.default)
"""These tell the host a value or a size, so a real device would have to finish its work first."""


class Backend(backend_registration._DummyBackendModule):
    def synchronize(self, device=None):
        counts["waits"] += 1

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        pass


backend_registration._setup_privateuseone_for_python_backend("pretend", Backend())
DEVICE = torch.device("pretend", 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.values_ = values
        return tensor

    def tolist(self):
        counts["reads"] += 1
        return self.values_.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        counts["convolutions"] += operation is aten.convolution.default
        # As on CUDA, copies may cross, and scalars and indices may be the host's.
        indexing = operation.overloadpacket in (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
        checked = [] if operation is aten.copy_.default else [args[0], args[2:]] if indexing else [args, kwargs]
        leaves = _pytree.tree_leaves(checked)
        if any(isinstance(one, torch.Tensor) and not isinstance(one, cls) and one.ndim for one in leaves):
            raise RuntimeError(f"{operation} mixes devices")
        leaving = (kwargs.get("device") or DEVICE).type == "cpu"
        copies = operation is aten.copy_.default and not isinstance(args[0], cls)
        counts["reads"] += leaving or copies or operation in _READING
        own_args, own_kwargs = _pytree.tree_map_only(cls, lambda one: one.values_, (args, kwargs))
        result = operation(*own_args, **own_kwargs | ({"device": torch.device("cpu")} if "device" in kwargs else {}))
        if operation is aten.copy_.default:
            return args[0]
        if leaving:
            return result
        # A lazy conjugate would be lost in the wrapper.
        result = _pytree.tree_map_only(torch.Tensor, lambda one: cls(one.resolve_conj()), result)
        return return_and_correct_aliasing(operation, args, kwargs, result)


def register_factories():
    library = torch.library.Library("aten", "IMPL")
    for name in ("empty.memory_format", "empty_strided.default", "arange.default", "arange.start", "arange.start_step"):
        packet, overload = name.split(".")
        operation = getattr(getattr(aten, packet), overload)

        def make(*args, operation=operation, **kwargs):
            return OnDevice(operation(*args, **kwargs | {"device": torch.device("cpu")}))

        library.impl(operation, make, "PrivateUse1")
    library.impl("_copy_from", lambda source, target, _=False: (target.values_.copy_(source), target)[1], "PrivateUse1")
    return library


def restore(options, home, expected):
    """The PSNR against the same run on the CPU."""
    with patch("bpp.restoration.memory.state_device", return_value=home):
        found = bpp.restore(**options, max_sweeps=1, device=DEVICE).image
    return agreement(found, expected)


def fit(module, data, **options):
    strategy = SingleDeviceStrategy(
        DEVICE, accelerator=type("Any", (CPUAccelerator,), {"setup_device": lambda *_: None})()
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(strategy=strategy, **quiet | options).fit(module, data)


def train(loss):
    """The step's size."""
    module = bpp.GSDenoiserModule(loss=loss, kernels="gaussian:1", sweeps=(2, 2))
    before = module.network.student_grad.model.m_head.weight.detach().clone()
    fit(module, bpp.CropDataModule(crop_size=32, batch_size=2, val_size=32, val_count=1), max_steps=1)
    return (module.network.student_grad.model.m_head.weight.detach().cpu() - before).abs().max().item()


def reads_in_each_step():
    """Of the GPU recipe, from the end of one step to the end of the next. Every fourth step is logged."""
    recipe, seen = yaml.safe_load((ROOT / "configs/train_gpu.yaml").read_text()), []

    class Count(lightning.Callback):
        def on_train_batch_start(self, *args):
            seen.append(counts["reads"] + counts["waits"])

    module = bpp.GSDenoiserModule(**recipe["model"] | {"compile": False, "nc": (8, 8, 8, 8)})
    data = bpp.CropDataModule(**recipe["data"] | {"crop_size": 16, "batch_size": 4, "drawn_share": 0.5})
    logged = {"logger": StepLogger(Path(sys.argv[1]).parent), "log_every_n_steps": 4}
    host_generator = torch.Generator()  # this device has none of its own
    with patch("bpp.training.device_crops.torch", wraps=torch, Generator=lambda device: host_generator):
        fit(module, data, max_steps=9, limit_val_batches=0, callbacks=[Count()], **logged)
    return [after - before for before, after in pairwise(seen)]


def main():
    warnings.simplefilter("ignore")
    torch.autograd.set_multithreading_enabled(False)
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    _library = register_factories()
    cases = {
        "mixing": lambda: torch.ones(2, device=DEVICE) + torch.ones(2),
        "float64": lambda: torch.ones(2, device=DEVICE).double(),
    }
    for name, options in restorations().items():
        expected = bpp.restore(**options, max_sweeps=1, device="cpu").image
        for home in (torch.device("cpu"), DEVICE):
            cases[f"restore {name}, state on {home.type}"] = partial(restore, options, home, expected)
    cases |= {f"train {loss}": partial(train, loss) for loss in ("denoising", "restoration")}
    outcomes = {}
    for name, case in cases.items():
        counts.update(dict.fromkeys(counts, 0))
        try:
            outcomes[name] = {"value": float(case()), **counts}
        except Exception:
            outcomes[name] = {"error": traceback.format_exc()}
    outcomes["reads"] = reads_in_each_step()
    Path(sys.argv[1]).write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main()
