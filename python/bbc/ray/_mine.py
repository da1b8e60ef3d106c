"""Mining by rank, when a row's rank depends on the rows of all shards.

Each shard searches the seeds a little beyond its share of the depth, keeps the rows, and sends only those at a
grid of ranks. Merged, those say what each of these ranks is among all shards, and the shards interpolate between them.
A seed's ranks are known up to its horizon, where the first shard's result ends. Seeds whose horizon lies before the
n-th row are searched again, twice as deep. Only then do the shards send rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _native
from .._progress import Report
from .._types import Floats, Mined, Numbers
from ._gather import first_request
from ._shard import PLACE, best_places, grid_within
from ._shards import Call, Shards

# So many ranks of the grid are spaced evenly, and as many again by ratio. Near the end, a rank is then off by about 1%.
_GRID_POINTS = 32
# The rows that a shard finds for one block of seeds.
_BLOCK_ROWS = 1 << 22


def mine_by_rank(
    shards: Shards,
    seeds: Floats,
    n: int,
    recall: float,
    filters: list[tuple[Any, Any]],
    largest: bool,
    count: Callable[..., None],
    report: Report | None,
) -> Mined:
    """`count` takes the work done, by the names of `Stats`."""
    everyone = range(len(filters))
    eligible = shards.ask(Call(shard, "eligible", (n, *filters[shard])) for shard in everyone)
    n, fullest = min(n, sum(eligible)), int(np.argmax(eligible))
    share = math.ceil(n * eligible[fullest] / max(1, sum(eligible)))
    (depth,) = shards.ask([Call(fullest, "depth", (seeds, share, recall, *filters[fullest]))])
    own_recall = _native.seed_recall(recall, len(seeds) * depth / max(1, share))
    depth = first_request(max(1, depth) * len(filters), len(filters))

    held: list[Any] = [np.empty(0, PLACE)] * len(filters)
    horizons, last_rank = np.full(len(seeds), -1.0), math.inf if n else -1
    while len(short := np.flatnonzero(horizons < last_rank)):
        grid, step = _grid(depth, exact=recall == 1), max(1, _BLOCK_ROWS // depth)
        for start in range(0, len(short), step):
            if report:
                report("mining", start, len(short))
            block = short[start : start + step]
            arguments = seeds[block], grid, own_recall
            answers = shards.ask(Call(shard, "sample", (*arguments, *filters[shard]), keeps=True) for shard in everyone)
            scores, numbers, widths, seconds = zip(*(sent for sent, _ in answers), strict=True)
            count(requests=len(block) * len(filters), shard_seconds=sum(seconds))
            grids = [grid_within(grid, width) for width in widths]
            ranks = overall_ranks([-own if largest else own for own in scores], numbers, grids)
            ends = [own[:, -1] for own, width in zip(ranks, widths, strict=True) if width == depth]
            horizons[block] = np.rint(np.min(ends, axis=0)) if ends else math.inf
            placed = shards.ask(
                Call(
                    shard, "place", (found, block, (grids[shard], ranks[shard], horizons[block]), held[shard], n), True
                )
                for shard, (_, found) in enumerate(answers)
            )
            held = [kept for _, kept in placed]
        last_rank, depth = _last_rank([counts for counts, _ in placed], n), 2 * depth

    parts = shards.ask(Call(shard, "placed", (held[shard], last_rank)) for shard in everyone)
    places, ids = map(np.concatenate, zip(*parts, strict=True))
    count(rows=len(places))
    best = best_places(places, n, largest)
    return Mined(ids[best], places["score"][best], places["seed"][best])


def _grid(depth: int, exact: bool) -> Numbers:
    if exact or depth <= 2 * _GRID_POINTS:
        return np.arange(depth, dtype=np.int64)
    points = np.r_[np.linspace(1, depth, _GRID_POINTS), np.geomspace(1, depth, _GRID_POINTS)]
    return np.unique(np.rint(points - 1)).astype(np.int64)


def overall_ranks(costs: list[Floats], numbers: Sequence[Numbers], grids: list[Numbers]) -> list[NDArray[np.float64]]:
    """For each shard, the rank among all shards of the rows at its `grid`, whose `costs` have a row for each seed.

    `numbers` order equal costs. Between two points of a grid, half of the rows that were not sampled count as passed.
    """
    halves = [np.diff(grid, append=grid[-1:] + 1) / 2 - 0.5 for grid in grids]
    passed = [np.diff(grid + 1 + half, prepend=0) for grid, half in zip(grids, halves, strict=True)]
    order = np.lexsort((np.concatenate(numbers, axis=1), np.concatenate(costs, axis=1)))
    ranks = np.empty(order.shape)
    np.put_along_axis(ranks, order, np.concatenate(passed)[order].cumsum(axis=1), axis=1)
    return np.split(
        ranks - 1 - np.concatenate(halves), np.cumsum([len(grid) for grid in grids[:-1]], dtype=int), axis=1
    )


def _last_rank(counts: list[Numbers], n: int) -> float:
    """The rank of the n-th row, from each shard's number of rows at each rank."""
    total = np.zeros(max(map(len, counts)), np.int64)
    for own in counts:
        total[: len(own)] += own
    return int(np.searchsorted(total.cumsum(), n)) if total.sum() >= n else math.inf
