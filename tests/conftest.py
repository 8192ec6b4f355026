import json
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from bpp.cli.restore import main
from bpp.prior.architecture import Architecture
from bpp.prior.weights import Weights
from bpp.runtime.devices import why_cuda_fails

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--rehearse", action="store_true", help="run the tests marked gpu on the CPU")


@pytest.fixture(scope="session")
def gpu(request):
    if request.config.getoption("--rehearse"):
        return torch.device("cpu")
    if reason := why_cuda_fails():
        pytest.skip(f"there is no usable CUDA GPU ({reason})")
    return torch.device("cuda")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))


@pytest.fixture(scope="session")
def tiny():
    """Random weights, large enough that every layer matters."""
    generator = torch.Generator().manual_seed(0)
    state = Architecture(3, (6, 6, 8, 8), 1).build().state_dict()
    return Weights(
        {key: torch.randn(w.shape, generator=generator) * 0.7 / w[0].numel() ** 0.5 for key, w in state.items()}
    )


@pytest.fixture(scope="session")
def tiny_file(tiny, tmp_path_factory):
    path = tmp_path_factory.mktemp("weights") / "tiny.safetensors"
    replace(tiny, tuning="compact").save(path)
    return path


@pytest.fixture
def cli(capsys, tmp_path):
    """Runs `restore.py` in this process, with a report."""

    def run(*arguments):
        report = tmp_path / "report.json"
        status = main(["--report", str(report), *map(str, arguments)])
        output = capsys.readouterr()
        images = json.loads(report.read_text())["images"] if report.exists() else None
        return SimpleNamespace(status=status, out=output.out, err=output.err, images=images)

    return run
