from pathlib import Path

import lightning
import numpy as np
import pytest
import torch

import bpp
from bpp.prior.network import FrozenNetwork
from bpp.prior.weights import load_weights
from bpp.runtime.metrics import psnr
from bpp.training.data import Crops
from bpp.training.denoiser import denoise
from bpp.training.initial import to_gray
from bpp.training.optimiser import orthogonalise
from tests.helpers import photo, random, save


@pytest.mark.parametrize("channels", [1, 3])
def test_the_denoiser_and_its_weight_gradients_equal_deepinvs_double_backward(tiny, channels):
    network = (to_gray(tiny) if channels == 1 else tiny).network()
    x, sigma = random(2, channels, 32, 32).float(), torch.tensor([0.05, 0.2]).view(2, 1, 1, 1)
    network.detach = False
    ours, theirs = denoise(network.student_grad.model, x, sigma, torch.float32), network(x.clone(), sigma)
    assert torch.allclose(ours, theirs, atol=1e-4)
    gradients = (torch.autograd.grad(output.square().mean(), list(network.parameters())) for output in (ours, theirs))
    assert all((a - b).norm() < 1e-4 * b.norm() for a, b in zip(*gradients, strict=True))


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_orthogonalise_keeps_the_singular_vectors_and_evens_the_values(shape):
    matrix = random(*shape)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalise(matrix) @ right.T
    assert torch.allclose(values, torch.diag(values.diag()), atol=1e-9)
    assert values.diag().min() > 0.65 and values.diag().max() < 1.2


def test_a_result_of_nan_has_no_score_that_could_pass_for_the_best():
    assert np.isnan(psnr(torch.full((1, 8, 8), torch.nan), torch.zeros(1, 8, 8)))


def test_the_grey_start_acts_as_the_colour_network(tiny):
    x = random(1, 16, 16).float()
    colour = FrozenNetwork(tiny).residual(x, 0.1).mean(0) * 3**0.5
    assert torch.allclose(FrozenNetwork(to_gray(tiny)).residual(x, 0.1)[0], colour, atol=1e-5)


def test_crops_depend_on_the_process_and_the_step_alone_and_few_files_stay_decoded():
    files = [save(Path(f"{index}.png"), photo(40, 40, top=20 * index)) for index in range(9)]

    def crops(rank, start):
        return Crops(files, (2, 3, 16), augment=True, pool=3, stream=(0, rank), start=start)

    stream = crops(0, 0)
    batches = [batch for batch, _ in zip(stream, range(30), strict=False)]
    assert len(stream._cache) == 3
    assert all(map(torch.equal, batches[29], next(iter(crops(0, 29)))))
    assert not any(map(torch.equal, batches[29], next(iter(crops(1, 29)))))


@pytest.mark.parametrize("channels", [1, 3])
def test_shapes_are_painted_on_the_last_crops_alone_and_add_edges(channels):
    files = [save(Path(f"{index}.png"), photo(40, 40, top=60 * index)) for index in range(3)]

    def clean(painted_crops):
        crops = Crops(files, (3, channels, 32), False, 3, (0, 0), 0, painted_crops)
        return torch.stack([crops.batch(number)[0] for number in range(20)])

    plain, painted = clean(0), clean(1)
    assert torch.equal(painted, clean(1)) and torch.equal(painted[:, :2], plain[:, :2])
    assert painted.min() >= 0 and painted.max() <= 1
    assert painted[:, 2].diff().square().mean() > 1.5 * plain[:, 2].diff().square().mean()


def test_a_share_of_the_batches_is_softened_whole_and_keeps_its_colour():
    files = [save(Path("a.png"), photo(40, 40))]
    streams = (Crops(files, (3, 3, 32), False, 1, (0, 0), 0, 0, share) for share in (0, 0.3))
    plain, soft = (torch.stack([stream.batch(number)[0] for number in range(100)]) for stream in streams)
    changed = (soft != plain).flatten(2).any(2)
    assert torch.equal(changed.any(1), changed.all(1)) and 15 < changed.all(1).sum() < 45
    assert (soft.diff().square().mean((2, 3, 4)) < plain.diff().square().mean((2, 3, 4)))[changed].all()
    assert torch.allclose(soft.mean((3, 4)), plain.mean((3, 4)), atol=1e-5)


@pytest.mark.parametrize(("name", "value"), [("painted_crops", 5), ("painted_crops", -1), ("soft_share", 30)])
def test_painting_or_softening_more_than_the_batch_is_refused(name, value):
    with pytest.raises(bpp.InputError, match=f"{name} must be from 0 to .*, not {value}"):
        bpp.CropDataModule(batch_size=4, **{name: value})


def fit(module, steps):
    save(Path("in/a.png"), photo())
    trainer = lightning.Trainer(
        max_steps=steps, logger=False, enable_checkpointing=False, limit_val_batches=0, enable_progress_bar=False
    )
    trainer.fit(module, bpp.CropDataModule("in", crop_size=32))


@pytest.mark.slow
def test_training_from_scratch_learns_to_denoise():
    module, scores = bpp.GSDenoiserModule("none", nc=(12, 12, 12, 12), lr=0.01, warmup_steps=1), []
    for steps in (0, 60):
        fit(module, steps)
        module.export("w.safetensors")
        scores.append(
            bpp.restore(photo(top=200), task="denoise", simulate=True, noise_level=0.1, weights="w.safetensors").psnr
        )
    assert scores[1] > max(scores[0], 20) + 3


def test_a_loss_that_is_not_finite_never_reaches_the_weights(tiny_file, monkeypatch):
    batch = Crops.batch
    monkeypatch.setattr(Crops, "batch", lambda self, number: [part * np.nan for part in batch(self, number)])
    module = bpp.GSDenoiserModule(str(tiny_file))
    with pytest.raises(bpp.InputError, match="not finite for 20 steps"):
        fit(module, 30)
    assert all(
        torch.equal(module.network.state_dict()[key], value) for key, value in load_weights(tiny_file).state.items()
    )
