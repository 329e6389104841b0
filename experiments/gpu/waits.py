"""Runs the max-id loop here with an accelerator's tuning, and counts what it does."""

from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from lpjax._backend import loops
from lpjax._backend.blocks import Layout
from lpjax._backend.tuning import ACCELERATOR
from lpjax._numerics.random import Stream
from lpjax.measures import NegativeLogistic
from lpjax.sampling import _lanes
from lpjax.sampling._maxid import MaxIdSampler
from lpjax.sampling._sampler import Block


class Work(NamedTuple):
    waits: int
    """The tests of loops whose length depends on the data."""
    in_lanes: float
    """Points computed, over the points that the rows need."""
    in_step: float
    """The same, if every row waited for the slowest."""


class _Counted:
    """A walk that notes the lanes of each round."""

    def __init__(self, walk: Any) -> None:
        self.walk, self.lanes = walk, []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.walk, name)

    def advance(self, layout: Layout, lane: _lanes.Progress) -> _lanes.Step:
        jax.debug.callback(lambda points: self.lanes.append(points.size), lane.points)
        return self.walk.advance(layout, lane)


def count_work(p: float, dim: int, rows: int) -> Work:
    """For one block of Galambos rows in float32."""
    dtype, tests = np.dtype(np.float32), []

    def counted_test(pending: jax.Array) -> jax.Array:
        jax.debug.callback(tests.append, going := loops.any_left(pending))
        return going

    model = _lanes.MaxId(NegativeLogistic(), jax.numpy.asarray(p, dtype))
    walk: Any = _Counted(jax.jit(MaxIdSampler(dim, "auto", None).prepare)(model))
    block = Block(Stream.from_key(jax.random.key(0), dtype), rows, Layout(dim), ACCELERATOR, False)
    with mock.patch.object(_lanes, "any_left", counted_test):
        points = np.asarray(jax.jit(lambda: _lanes.run_lanes(block, walk, 0).points)())
    jax.effects_barrier()
    return Work(len(tests), sum(walk.lanes) / points.sum(), points.max() / points.mean())
