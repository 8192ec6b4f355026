"""The processes that restore one picture together."""

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from bpp.runtime.errors import InputError, first_line
from bpp.runtime.tensors import Region

PATIENCE = timedelta(days=7)
"""One large picture can keep a process waiting for long."""


class _Elsewhere(InputError):
    """Another process has failed, and all know of it."""


class ProcessGroup:
    """By default, this process alone. All processes must make the same calls in the same order, within `together`.

    Each exchange opens with `gather`. So a process that fails can always say so, whichever exchange the others are at.
    """

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank, self.size = (dist.get_rank(group), dist.get_world_size(group)) if group else (0, 1)
        self.bytes_swapped = 0

    @classmethod
    def of_all(cls) -> "ProcessGroup":
        """Those of `torch.distributed`. They talk through the hosts' memory, which works for every kind of device."""
        return cls(dist.new_group(backend="gloo", timeout=PATIENCE))

    def leave(self) -> None:
        """After the last exchange, so that `hang_up` can end the group's threads."""
        self._group = None

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def owner(self, index: int, count: int) -> int:
        """Of one of `count` pieces of work. Each process has a run of them."""
        return index * self.size // count

    @contextmanager
    def together(self) -> Iterator[None]:
        """If one process fails within it, all do."""
        try:
            yield
        except _Elsewhere:
            raise
        except Exception as error:
            self._meet(None, str(error) or type(error).__name__)
            raise
        self.gather(None)

    def gather(self, value: Any) -> list[Any]:
        """The values of all processes. They should be small."""
        values, failures = zip(*self._meet(value, ""), strict=True)
        if failure := next(filter(None, failures), None):
            raise _Elsewhere(failure)
        return list(values)

    def complete(self, picture: Tensor, regions: list[Region]) -> None:
        """Copy each region from its owner to all."""
        if self.size > 1:
            self.spread((picture[:, *region], self.owner(index, len(regions))) for index, region in enumerate(regions))

    def spread(self, parts: Iterable[tuple[Tensor, int]]) -> None:
        """Overwrite each tensor with that of the process whose rank comes with it."""
        with self._exchange():
            for part, owner in parts:
                on_host = part.cpu().contiguous()
                dist.broadcast(on_host, owner, self._group)
                part.copy_(on_host.to(part.device))

    def swap(self, outgoing: dict[int, Tensor], incoming: dict[int, Tensor]) -> None:
        """Send and fill contiguous tensors of the host, each by the other process's rank."""
        with self._exchange():
            transfers = [dist.isend(part, rank, self._group) for rank, part in outgoing.items()]
            transfers += [dist.irecv(part, rank, self._group) for rank, part in incoming.items()]
            for transfer in filter(None, transfers):
                transfer.wait()
        self.bytes_swapped += sum(part.nbytes for part in outgoing.values())

    def _meet(self, value: Any, failure: str) -> list[tuple[Any, str]]:
        said = [(value, failure)] * self.size
        if self.size > 1:
            with _in_contact(), torch.inference_mode(False):
                dist.all_gather_object(said, (value, failure), self._group)
        return said

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        self.gather(None)
        with _in_contact():
            yield


def hang_up() -> None:
    """End the threads of `torch.distributed`, after a command's last exchange.

    One that is still freeing a message when Python ends aborts the process. They last while anything holds their group.
    """
    if dist.is_available() and dist.is_initialized():
        gc.collect()
        dist.destroy_process_group()


@contextmanager
def _in_contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise _Elsewhere(f"contact with another process was lost ({first_line(error)})") from error
