"""A run's settings, as TensorBoard's HParams page reads them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from torch.utils.tensorboard.summary import hparams


def session_summaries(settings: Mapping[str, Any]) -> list[Any]:
    """They declare no columns, so the page has one for each setting and each scalar that any run has."""
    plain = {
        name: value if isinstance(value, Real) else str(value).encode(errors="backslashreplace").decode()
        for name, value in settings.items()
        if value is not None
    }
    _, start, end = hparams(plain, {})
    return [start, end]
