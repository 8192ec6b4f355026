"""What the chooser is told of each proposed kernel, and how its forecasts become a choice."""

import numpy as np
import pytest
import torch

from bpp.estimates import choice
from bpp.estimates.choice import Candidates
from bpp.estimates.chooser import Candidate, ChooserNetwork, Forecast, Impression, features
from bpp.estimates.judge import Opinion
from bpp.estimates.judge_network import KINDS
from bpp.operators.kernels import Blur, named_kernel
from tests.helpers import photo, shaky_path


def opinion(gain=1.0, helps=0.8):
    return Opinion(gain, helps, 0.01, 2.0, dict.fromkeys(KINDS, 0.25), 0.5, np.zeros(12, np.float32))


IMPRESSION = Impression(opinion(), opinion(), opinion(), 200**2)


def named(name, **judged):
    return Candidate(Blur.named(name), opinion(**judged), opinion(**judged), False)


def searched(kernel, window=31):
    return Candidate(Blur(f"shake:{window}", kernel, 0.01), opinion(), opinion(), True)


def test_before_training_it_repeats_the_judge():
    rows = torch.from_numpy(features([named("disk:3", gain=2.5, helps=0.9), named("gaussian:2", gain=-1)], IMPRESSION))
    network = ChooserNetwork().eval()
    gains, harms = (values - bias for values, bias in zip(network(rows), network.head.bias, strict=True))
    assert gains.tolist() == pytest.approx([2.5, -1]) and harms.sigmoid().tolist() == pytest.approx([0.1, 0.2])


def test_a_searched_kernel_is_compared_at_any_shift_with_those_of_its_own_window_alone():
    own, other = searched(shaky_path()), named_kernel("motion:15,10")
    moved = searched(np.roll(np.pad(shaky_path(), 3), (2, -3), (0, 1)))
    agreed = features([own, moved], IMPRESSION)[0]
    assert agreed[-2:] == pytest.approx(1) and features([own, searched(other)], IMPRESSION)[0, -1] < 0.8
    assert np.array_equal(features([own, moved, searched(other, 63), named("disk:3")], IMPRESSION)[0], agreed)


@pytest.mark.parametrize(
    ("gains", "risks", "chosen", "doubtful"),
    [
        ((2, 5), (0.01, 0.01), "shake:31", False),
        ((2, 2.1), (0.01, 0.01), "disk:3", False),
        ((2, 5), (0.1, 0.5), "disk:3", True),
        ((2, 5), (0.5, 0.5), "gaussian:0", False),
    ],
)
def test_the_best_of_the_safe_kernels_is_chosen(monkeypatch, gains, risks, chosen, doubtful):
    monkeypatch.setattr(Candidates, "proposals", lambda _: [named("disk:3"), searched(shaky_path())])
    monkeypatch.setattr(choice, "forecast", lambda *_: Forecast(torch.tensor(gains), torch.tensor(risks).logit()))
    candidates = Candidates(torch.tensor(photo(64, 64) / 255, dtype=torch.float32).permute(2, 0, 1), None, 0.01)
    best = candidates.best()
    assert best.name == chosen and (best is candidates.doubtful) == doubtful


def test_less_is_undone_of_a_named_shape_as_its_risk_grows_but_all_of_a_free_form_kernel(monkeypatch):
    candidates = Candidates(torch.tensor(photo(64, 64) / 255, dtype=torch.float32).permute(2, 0, 1), None, 0.01)

    def amount(candidate, risk):
        monkeypatch.setattr(Candidates, "proposals", lambda _: [candidate])
        monkeypatch.setattr(choice, "forecast", lambda *_: Forecast(torch.tensor([9.0]), torch.tensor([risk]).logit()))
        return candidates.best().amount

    sure, unsure, risky = (amount(named("disk:3"), risk) for risk in (0.01, 0.08, 0.12))
    assert 0 < risky < unsure < sure == 1 == amount(searched(shaky_path()), 0.12)
