"""One picture over several processes."""

import subprocess
import sys
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from bpp.restoration.memory import choose_layout, patch_pixels
from bpp.runtime.processes import ProcessGroup
from bpp.runtime.tensors import partition
from bpp.solver.halo_exchange import HaloExchange
from tests.devices.processes import CASES, SIZE
from tests.helpers import ROOT


@pytest.mark.slow
def test_processes_that_share_a_picture_do_what_one_would_do_in_their_order(tmp_path):
    subprocess.run([sys.executable, "-m", "tests.devices.processes", tmp_path], cwd=ROOT, check=True, timeout=240)
    outcomes = torch.load(tmp_path / "outcomes", weights_only=False)
    assert outcomes["failures"] == ["the second has failed"] * SIZE
    for name in CASES:
        shared, alone, resumed, rounds = (outcomes[name][key] for key in ("shared", "alone", "resumed", "rounds"))
        assert max(map(len, rounds)) > 1 or name.startswith("fewer"), name
        assert (shared.image - alone.image).abs().max() < 1e-3, name
        torch.testing.assert_close(*outcomes[name]["states"], rtol=1e-2, atol=1e-3)
        assert (shared.image - resumed.image).abs().max() < 1e-2, name
        assert [s.objective for s in shared.history] == pytest.approx([s.objective for s in alone.history], rel=1e-4)

    works = [bool(step.predicted) for step in outcomes["resting"]["shared"].history]
    assert works.index(False) < len(works) - 1 - works[::-1].index(True)

    exact = outcomes["exact"]
    true, history = [exact["shared"].objective[0], *exact["true"]], exact["shared"].history
    assert all(after < before for before, after in pairwise(true))
    ends = np.cumsum([len(blocks) for blocks in exact["rounds"]]) - 1
    assert true[1:] == pytest.approx([history[end].objective for end in ends], rel=1e-4)


def rounds_of(blocks, processes, reach, circular):
    group = SimpleNamespace(rank=0, size=processes)
    group.owner = ProcessGroup.owner.__get__(group)
    exchange, pending = HaloExchange(group, blocks, reach, circular), list(range(len(blocks)))
    while pending:
        yield (chosen := exchange.next_round(pending))
        pending = [index for index in pending if index not in chosen]


@pytest.mark.parametrize("processes", [2, 3, 8])
@pytest.mark.parametrize("circular", [False, True])
def test_blocks_of_one_round_are_out_of_each_others_reach(processes, circular):
    shape, reach = (96, 120), (9, 26)
    blocks = partition(shape, 8, 5, grid=8)
    for chosen in rounds_of(blocks, processes, reach, circular):
        claimed = np.zeros((shape[0] + reach[0], shape[1] + reach[1]) if not circular else shape, int)
        for index in chosen:
            spans = zip(blocks[index], reach, claimed.shape, strict=True)
            claimed[np.ix_(*(np.arange(part.start, part.stop + more) % side for part, more, side in spans))] += 1
        assert claimed.max() == 1


@pytest.mark.parametrize("processes", [2, 3, 8])
@pytest.mark.parametrize("canvas", [(512, 512), (1500, 2000), (6000, 900)])
def test_the_automatic_layout_fits_and_keeps_every_process_busy(canvas, processes):
    layout = choose_layout("auto", canvas, 16, 2000, 10**9, processes)
    assert patch_pixels(canvas, layout, 16) * 2000 <= 10**9
    rounds = rounds_of(partition(canvas, *layout, grid=8), processes, (16, 16), True)
    assert set(map(len, rounds)) == {processes}
