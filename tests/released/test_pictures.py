from pathlib import Path

import numpy as np
import pytest

from tests.released.cases import CASES, restored


@pytest.mark.parametrize("case", CASES)
def test_version_1_weights_give_the_released_picture(case):
    with np.load(Path(__file__).with_name("pictures.npz")) as released:
        assert np.abs(restored(case, "bundled-v1") - released[case]).max() < 2e-3
