"""The weighted scenarios behind `risk`: along rays, from `sample_tail`, or plain.

Only the copula runs in JAX. The margins stay in NumPy, so every law of SciPy serves, and a new
table compiles nothing.
"""

import abc
import contextlib
import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpjax._backend.compiling import compiled
from lpjax._base.checks import MAX_ROWS, NotApplicableError
from lpjax._base.frozen import cast
from lpjax.copulas import Copula
from lpjax.generators import Generator
from lpjax.gradients._pathwise import draw
from lpjax.losses._estimation import GROUPS, Harm, RayBlock, Simulation
from lpjax.sampling._rays import RadialPart, Uniforms
from lpjax.sampling._tail import Tilted, least_depth, logit_sampler
from lpjax.scenarios._exposure import Exposure
from lpjax.scenarios._terms import Layer

_CHUNK_VALUES, _KEPT_CHUNKS, _KEPT_LOSSES = 2**19, 32, 2**21
# The depth to fall back on: a generator with no closed form for its far tail may give NaN beyond.
_SAFE_DEPTH = 1e-13
# The widths of a ray's strata in logits of probability: around the levels, and beyond them.
_FINE, _COARSE = 0.5, 2.0
_ROWS_A_RAY = 25
# At this coefficient of tail dependence, rays and `sample_tail` are about equally precise.
_ENOUGH_DEPENDENCE = 0.2
_FLOAT = np.dtype(np.float64)


class Chunk(NamedTuple):
    parts: np.ndarray
    """Each column's part of the loss. A layer is shared in proportion to what they add to it."""
    losses: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    """Rows of different groups are independent."""


class Points(NamedTuple):
    logits: np.ndarray
    """log(u/(1 - u)), as (columns, rows)."""
    weights: np.ndarray
    numbers: np.ndarray
    """Of each row's draw or ray."""


class ScenarioRows(abc.ABC):
    """The rows of a run in chunks, for any number of passes. A short run is drawn only once.

    There are `count` draws or rays, in blocks of `size`. A block makes `pieces` chunks.
    """

    groups: int
    size: int
    pieces = 1

    def __init__(
        self,
        copula: Copula,
        exposures: list[Exposure],
        layer: Layer,
        count: int,
        seed: int,
        depth: float | None,
    ) -> None:
        self.copula, self.exposures, self.layer, self.count = copula, exposures, layer, count
        self.key, self.depth = jax.random.key(seed), depth
        """The least probability at which the rows crowd, or None for plain rows."""
        self._points = functools.lru_cache(2)(self._draw)
        self.chunk = functools.lru_cache(_KEPT_CHUNKS)(functools.partial(self.chunk_under, copula))
        self._first_losses: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @abc.abstractmethod
    def _draw(self, copula: Copula, first: int, piece: int) -> Points: ...

    @property
    def chunks(self) -> int:
        return -(-self.count // self.size) * self.pieces

    def is_sound(self) -> bool:
        """Whether the copula's arithmetic holds as far out as the first rows go."""
        ends = (self._points(self.copula, 0, piece) for piece in (0, self.pieces - 1))
        return not any(np.isnan(points.logits).any() for points in ends)

    def points_under(self, copula: Copula, index: int) -> Points:
        """From the same random numbers, for a copula with any values of the parameters."""
        points = self._points(copula, index // self.pieces * self.size, index % self.pieces)
        wanted = points.numbers < self.count
        return points if wanted.all() else Points(*(part[..., wanted] for part in points))

    def chunk_under(self, copula: Copula, index: int) -> Chunk:
        points = self.points_under(copula, index)
        columns = zip(self.exposures, points.logits, strict=True)
        parts = np.stack([exposure.parts(column) for exposure, column in columns])
        with np.errstate(over="ignore", invalid="ignore"):
            losses = parts.sum(axis=0)
        if np.isnan(losses).any():
            raise RuntimeError(
                "some scenarios have no sum: a margin's quantile is NaN, "
                "or two columns overflow with opposite signs"
            )
        if self.layer.cover:
            sums, losses = losses, self.layer.of(losses)
            parts *= np.divide(losses, sums, out=np.zeros_like(sums), where=losses != 0)
        return Chunk(parts.T, losses, points.weights, points.numbers % self.groups)

    def losses(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The losses and the weights of a chunk."""
        found = self._first_losses.get(index) or self.chunk(index)[1:3]
        if index * len(found[0]) < _KEPT_LOSSES:
            self._first_losses[index] = found
        return found

    def missed_means(self) -> np.ndarray:
        """For each column, about how much of its mean lies where no row is expected."""
        reach = 1 / self.count
        if self.depth is not None:
            reach *= 2 * len(self.exposures) * self.depth * math.log1p(1 / self.depth)
        return np.array([exposure.mean_beyond(reach) for exposure in self.exposures])


class DrawnRows(ScenarioRows):
    """Those of `sample_tail`, or of `sample` if there is no depth."""

    groups = 1000

    def __init__(self, *run: Any) -> None:
        super().__init__(*run)
        # Sensitivities take whole chunks, so a long run has at least 16.
        most = min(_CHUNK_VALUES // len(self.exposures), max(self.count // 16, 4096))
        chunks = math.ceil(self.count / max(most, 1))
        self.size = math.ceil(self.count / chunks)

    def _draw(self, copula: Copula, first: int, piece: int) -> Points:
        numbers = first + np.arange(self.size)
        if self.depth is None:
            u = np.asarray(copula.sample(self.key, self.size, start=first)).T
            return Points(np.log(u) - np.log1p(-u), np.ones(self.size), numbers)
        upper = tuple(j for j, exposure in enumerate(self.exposures) if exposure.factor >= 0)
        model = Tilted(copula.unflipped()[0], jnp.asarray(self.depth))
        sampler = logit_sampler(copula, upper)
        joined = np.asarray(draw(sampler, model, self.key, self.size, np.float64, first)[0])
        return Points(joined[:, :-1].T, joined[:, -1], numbers)


@compiled(3)
def _rays(simulation: Simulation, harm: Harm, first: Any, size: int) -> RayBlock:
    return simulation.rays(harm, first, size)


@compiled()
def _log_radius(radial: RadialPart, level: Uniforms) -> Array:
    return radial.log_quantile(level, 0)


@compiled()
def _logits_at(generator: Generator, log_rho: Array, log_w: Array) -> Array:
    log_z, dim = log_rho + log_w, len(log_w)
    return generator.log_phi(log_z, dim) - generator.log_complement(log_z, dim)


def _strata(tails: np.ndarray, depth: float) -> np.ndarray:
    """Their ends, as logits of the probability that the loss is smaller than there."""
    first, last = math.floor(math.log1p(-tails.max()) - 1), 2.5 - math.log(tails.min())
    fine = np.arange(first, last, _FINE)
    coarse = np.arange(fine[-1], _COARSE - math.log(depth), _COARSE)[1:]
    return np.r_[-np.inf, fine, coarse, np.inf]


class RayRows(ScenarioRows):
    """The radius is integrated out: each ray is cut into strata, whose probabilities are exact.

    Each stratum gets one row. That needs no root of the loss, and all levels share the rows.
    """

    groups = GROUPS

    def __init__(self, tails: np.ndarray, *run: Any) -> None:
        super().__init__(*run)
        dim, depth = len(self.exposures), run[-1]
        self._turns, signs = _signs(self.copula, self.exposures)
        self._harm = Harm(signs, 1, depth=depth)
        # The columns fall as the radius rises.
        ends = list(itertools.pairwise(np.sort(-np.sign(signs.sum()) * _strata(tails, depth))))
        self.size = int(np.clip(2 ** (15 - (dim - 1).bit_length()), 256, 4096))
        at_once = max(_CHUNK_VALUES // (self.size * dim), 1)
        self._ends = [ends[k : k + at_once] for k in range(0, len(ends), at_once)]
        self.pieces, self._block = len(self._ends), functools.lru_cache(3)(self._draw_block)

    def _draw_block(self, copula: Copula, first: int) -> RayBlock:
        packed = cast(copula, _FLOAT)._packed()
        simulation = Simulation.of(self.key, packed, self.count, "sobol", _FLOAT, ())
        return _rays(simulation, self._harm, np.uint32(first), self.size)

    def _draw(self, copula: Copula, first: int, piece: int) -> Points:
        block, ends = self._block(copula, first), np.array(self._ends[piece]).T[..., None]
        # Each end's probability has its digits on both sides.
        below, above = (np.exp(-np.logaddexp(0, sign * ends)) for sign in (-1, 1))
        masses = np.where(ends[1] <= 0, below[1] - below[0], above[0] - above[1])
        node, rest = map(np.asarray, block.node)
        levels = zip(below[0] + masses * node, above[1] + masses * rest, strict=True)
        radii = [_log_radius(block.radial, level) for level in levels]
        logits = np.hstack([_logits_at(block.radial.generator, x, block.log_w) for x in radii])
        numbers = np.tile(first + np.arange(self.size), len(masses))
        return Points(
            self._turns[:, None] * logits, np.outer(masses, block.weights).ravel(), numbers
        )


def _signs(copula: Copula, exposures: list[Exposure]) -> tuple[np.ndarray, Any]:
    """-1 for each flipped column; and the sign of each factor, once the flips are undone."""
    turns = np.where(np.isin(np.arange(copula.dim), copula.unflipped()[1]), -1.0, 1.0)
    return turns, turns * [np.sign(exposure.factor) for exposure in exposures]


@compiled(level=0)
def _least_dependence(generator: Generator, powers: Array, signs: Any) -> Array:
    far, near = generator.tail_indices(len(signs))
    upper, lower = 2 - 2 ** (near / powers.min()), 2 ** (-far / powers.min())
    return jnp.select([signs.min() >= 0, signs.max() <= 0], [upper, lower], 0)


def _radius_drives_the_tail(copula: Copula, exposures: list[Exposure]) -> bool:
    """Else a large loss comes from single columns, and `sample_tail` finds those with less work."""
    try:
        generator, powers = cast(copula, _FLOAT)._smooth()[1]
    except NotApplicableError:
        return False
    signs = _signs(copula, exposures)[1]
    return bool(_least_dependence(generator, powers, signs) >= _ENOUGH_DEPENDENCE)


def scenario_rows(
    copula: Copula, exposures: list[Exposure], layer: Layer, tails: np.ndarray, rows: int, seed: int
) -> ScenarioRows:
    """The best that the copula allows. They leave out only a negligible part of any finite mean."""
    copula.check()
    has_mean = all(exposure.shape < 1 for exposure in exposures)
    depths = [e.depth(tails.min()) for e in exposures if has_mean and e.factor]
    wanted, near_one = min([tails.min() / 100, *depths]), not copula.unflipped()[0]._takes_tails
    ways: list[Any] = [(DrawnRows, rows, max(wanted, least_depth(near_one, _FLOAT)))]
    # Sobol's points are most even at a power of two.
    rays = 2 ** max(round(math.log2(rows / _ROWS_A_RAY)), 10)
    if rays <= MAX_ROWS and _radius_drives_the_tail(copula, exposures):
        ways.insert(0, (functools.partial(RayRows, tails), rays, wanted))
    for kind, count, deepest in ways:
        for depth in (deepest, max(deepest, _SAFE_DEPTH)):
            with contextlib.suppress(NotApplicableError):
                if (source := kind(copula, exposures, layer, count, seed, depth)).is_sound():
                    return source
    return DrawnRows(copula, exposures, layer, rows, seed, None)
