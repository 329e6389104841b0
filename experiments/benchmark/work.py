"""The section `work`: what the max-id loop would compute on an accelerator, by count."""

from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmark.report import Table, number
from experiments.benchmark.timing import Options
from lpjax._backend.blocks import Layout
from lpjax._backend.tuning import ACCELERATOR
from lpjax._numerics.random import Stream
from lpjax.measures import NegativeLogistic
from lpjax.sampling._lanes import MaxId, Progress, Step, run_lanes
from lpjax.sampling._maxid import MaxIdSampler
from lpjax.sampling._sampler import Block

VALUES = 4_000_000


class Work(NamedTuple):
    """Points computed, over the points that the rows need."""

    in_lanes: float
    in_step: float
    """If every row waited for the slowest."""
    rounds: int


class _Counted:
    """A walk that notes the lanes of each round."""

    def __init__(self, walk: Any) -> None:
        self.walk, self.lanes = walk, []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.walk, name)

    def advance(self, layout: Layout, lane: Progress) -> Step:
        jax.debug.callback(lambda points: self.lanes.append(points.size), lane.points)
        return self.walk.advance(layout, lane)


def count_work(p: float, dim: int, rows: int) -> Work:
    dtype = np.dtype(np.float32)
    model = MaxId(NegativeLogistic(), jax.numpy.asarray(p, dtype))
    walk: Any = _Counted(jax.jit(MaxIdSampler(dim, "auto", None).prepare)(model))
    block = Block(Stream.from_key(jax.random.key(0), dtype), rows, Layout(dim), ACCELERATOR, False)
    points = np.asarray(jax.jit(lambda: run_lanes(block, walk, 0).points)())
    jax.effects_barrier()
    return Work(sum(walk.lanes) / points.sum(), points.max() / points.mean(), len(walk.lanes))


def run(options: Options) -> list[Table]:
    rows = []
    for dim, p in ((2, 2.5), (10, 2.5), (10, 1), (100, 2.5), (100, 1))[: 1 if options.quick else 5]:
        if options.selects(name := f"Galambos {p:g} (d={dim})"):
            work = count_work(p, dim, options.rows(VALUES, dim))
            rows.append([name, number(work.in_lanes), number(work.in_step), f"{work.rounds:,}"])
    note = (
        f"Points computed over points needed, for {VALUES:,} values with an accelerator's "
        "tuning. They are counted on this device, and say nothing of time."
    )
    header = ["Case", "lpjax", "If every row waited for the slowest", "Rounds"]
    return [Table("Galambos", note, header, rows)]
