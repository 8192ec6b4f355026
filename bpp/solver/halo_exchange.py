"""Sharing the blocks of one picture among several processes.

Two blocks with `reach` pixels between them touch no measurement and no padded patch of each other. So their changes in
F add up, and updating both at once, each with its own line search, is the same as updating one after the other.
"""

from collections.abc import Iterator
from itertools import chain, product

import numpy as np
import torch
from torch import Tensor

from bpp.runtime.processes import ProcessGroup
from bpp.runtime.tensors import Region, size
from bpp.solver.phila import BlockPHILA
from bpp.solver.settings import SolverSettings
from bpp.solver.terms import Remembering, Term


class HaloExchange:
    """Each process keeps x up to date on its own blocks and within `reach` of them, and nowhere else."""

    def __init__(self, group: ProcessGroup, blocks: list[Region], reach: tuple[int, ...], circular: bool) -> None:
        self.group, self.blocks = group, blocks
        self._owners = owners = np.array([group.owner(index, len(blocks)) for index in range(len(blocks))])
        self.own: list[int] = np.flatnonzero(owners == group.rank).tolist()
        starts, stops = np.array([[(part.start, part.stop) for part in block] for block in blocks]).transpose(2, 0, 1)
        shifts = np.array(list(product(*((-side, 0, side) if circular else (0,) for side in stops.max(axis=0)))))
        self._near: list[set[int]] = []
        self._borders: list[dict[int, Region]] = []
        """The part of each block that each other process must hear of."""
        for index, owner in enumerate(owners):
            low = np.maximum(starts[index], starts + shifts[:, None] - reach)
            high = np.minimum(stops[index], stops + shifts[:, None] + reach)
            meets, borders = (low < high).all(axis=2), dict[int, Region]()
            for rank in set(owners[meets.any(axis=0)].tolist()) - {owner}:
                theirs = meets & (owners == rank)
                borders[rank] = tuple(map(slice, low[theirs].min(axis=0).tolist(), high[theirs].max(axis=0).tolist()))
            self._near.append(set(np.flatnonzero(meets.any(axis=0)).tolist()))
            self._borders.append(borders)

    def next_round(self, pending: list[int]) -> list[int]:
        """Of the `pending` blocks, each process's first that is near none chosen before it, in the order of ranks."""
        chosen: dict[int, int] = {}
        for index in pending:
            if self._owners[index] not in chosen and self._near[index].isdisjoint(chosen.values()):
                chosen[self._owners[index]] = index
        return list(chosen.values())

    def borders(self, steps: dict[int, Tensor | None], x: Tensor) -> Iterator[tuple[Region, Tensor]]:
        """The parts of the others' steps that matter here. `steps` has the blocks that moved, and None for theirs."""
        outgoing, incoming = {}, {}
        for index, step in steps.items():
            if step is not None:
                for rank, border in self._borders[index].items():
                    corner = (part.start for part in self.blocks[index])
                    inner = (slice(p.start - at, p.stop - at) for p, at in zip(border, corner, strict=True))
                    outgoing[rank] = step[:, *inner].cpu().contiguous()
            elif heard := self._borders[index].get(self.group.rank):
                incoming[int(self._owners[index])] = heard, torch.empty(len(x), *size(heard), dtype=x.dtype)
        self.group.swap(outgoing, {rank: part for rank, (_, part) in incoming.items()})
        return ((border, part.to(x.device)) for border, part in incoming.values())


class SharedPHILA(BlockPHILA):
    """Block-PHILA in which each process takes its own blocks' steps. All of them keep the same history."""

    def __init__(
        self, start: Tensor, data: Term, prior: Term, exchange: HaloExchange, settings: SolverSettings
    ) -> None:
        self._exchange = exchange
        super().__init__(start, data, prior, exchange.blocks, settings)

    def settle(self) -> None:
        self._exchange.group.complete(self.x, self.blocks)

    def snapshot(self) -> dict[str, Tensor]:
        self.settle()
        group, own = self._exchange.group, self._exchange.own
        parts = []
        for rank, kinds in enumerate(group.gather({index: list(self._memory[index]) for index in own})):
            for index, keys in kinds.items():
                if rank != group.rank:
                    self._memory[index] = {key: torch.empty_like(self.x[:, *self.blocks[index]]) for key in keys}
                    self._shelve(index)
                parts += [(self._memory[index][key], rank) for key in keys]
        if isinstance(self._prior, Remembering):
            for index, block in enumerate(self.blocks):
                parts += [(part, group.owner(index, len(self.blocks))) for part in self._prior.parts(block)]
        group.spread(parts)
        return super().snapshot()

    def _first_prior(self) -> float:
        own = [self.blocks[index] for index in self._exchange.own]
        if isinstance(self._prior, Remembering):
            share = self._prior.start(self.x, self.blocks, own)
        else:
            share = self._prior.start(self.x, own)
        return sum(self._exchange.group.gather(share))

    def _round(self, sweep: int) -> None:
        exchange, before = self._exchange, self.history[-1] if self.history else self.first
        resting = list(filter(self._rests, self.pending))  # they are in nobody's way
        chosen = resting or exchange.next_round(self.pending)
        own = [(index, self._step(sweep, index)) for index in chosen if index in exchange.own]
        steps: dict[int, Tensor | None] = {}
        for index, step in chain(*exchange.group.gather(own)):
            self.history.append(step.moved(before, self.history[-1] if self.history else before))
            self.pending.remove(index)
            self._shelve(index)
            if step.step_norm:
                steps[index] = self._memory[index]["step"] if index in exchange.own else None
        for border, part in exchange.borders(steps, self.x):
            self._data.at(self.x, border).accept(part)
            self.x[:, *border] += part
