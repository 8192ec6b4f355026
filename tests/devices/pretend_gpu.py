"""A second device, which computes on the CPU but refuses mixed devices, NumPy and, as MPS does, float64.

It rests on a private function of PyTorch's that cannot be undone, so `test_devices.py` runs it in its own process.
"""

import json
import sys
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import lightning
import numpy as np
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from scipy import ndimage
from torch.utils import _pytree, backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

import bpp
from tests.helpers import photo, psnr

aten, counts = torch.ops.aten, {"convolutions": 0, "waits": 0}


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


def restorations():
    random, clean = np.random.default_rng(0), photo(40, 40)
    soft = np.rint(ndimage.gaussian_filter(1.3 * clean, (1.5, 1.5, 0)) + random.normal(0, 2, clean.shape)).clip(0, 255)
    holed = np.where(random.random((40, 40)) < 0.02, np.nan, soft[..., 0] * 7)
    stars = np.full((128, 128), 5.0)
    stars[30, 30], stars[90, 70] = 1e6, 3e3
    stars = random.poisson(ndimage.gaussian_filter(stars, 1.5)).astype(np.float32)
    simulated = {"image": clean, "simulate": True}
    return {
        "blind": {"image": soft.astype(np.uint8)},
        "shake": {"image": soft.astype(np.uint8), "kernel": "shake:9"},
        "deblur": {**simulated, "blocks": 2, "method": "fb-bb-i-vm"},
        "circular": {**simulated, "boundary": "circular"},
        "sr": {**simulated, "task": "sr"},
        "denoise": {"image": soft.astype(np.uint8), "task": "denoise"},
        "inpaint": {"image": clean, "task": "inpaint", "mask": random.random((40, 40)) < 0.3},
        "cauchy": {**simulated, "noise": "cauchy"},
        "anscombe": {**simulated, "noise": "poisson", "task": "denoise"},
        "stars": {"image": stars, "kernel": "gaussian:1.5", "noise": "poisson"},
        "missing": {"image": holed, "kernel": "gaussian:1.5", "nonnegative": True},
        **{method: {**simulated, "method": method} for method in ("gs-pnp", "dpir", "bcred")},
    }


def restore(options, home, expected):
    """The PSNR against the same run on the CPU."""
    with patch("bpp.restoration.memory.state_device", return_value=home):
        found = bpp.restore(**options, max_sweeps=1, device=DEVICE).image
    return psnr(*(np.nan_to_num(picture / np.nanmax(expected)).clip(0, 1) for picture in (found, expected)))


def train(loss):
    """The step's size."""
    module = bpp.GSDenoiserModule(loss=loss, kernels="gaussian:1", sweeps=(2, 2))
    before = module.network.student_grad.model.m_head.weight.detach().clone()
    strategy = SingleDeviceStrategy(
        DEVICE, accelerator=type("Any", (CPUAccelerator,), {"setup_device": lambda *_: None})()
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(strategy=strategy, max_steps=1, **quiet)
    trainer.fit(module, bpp.CropDataModule(crop_size=32, batch_size=2, val_size=32, val_count=1))
    return (module.network.student_grad.model.m_head.weight.detach().cpu() - before).abs().max().item()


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
    Path(sys.argv[1]).write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main()
