"""The section `density`: the cost of `logpdf`, called as a user would, without `jit`."""

import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

from experiments.benchmark import peers
from experiments.benchmark.draw import DTYPES
from experiments.benchmark.report import Table, number, pair, progress
from experiments.benchmark.timing import Contender, Options, race
from lpjax import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula
from lpjax.generators import AMH, Clayton, Frank, Joe

DIMS = (10, 100)
PEER = "rcopula"
MAX_GAP = {"float32": 1e-2, PEER: 1e-6}
"""From lpjax in float64, relative to max(1, |value|). A larger gap means another function."""


class Case(NamedTuple):
    name: str
    copula: Copula
    values: int
    peer_family: str | None = None
    """A family of rcopula whose parameter is the copula's p."""


class Result(NamedTuple):
    """lpjax goes by its dtype."""

    name: str
    values: int
    ns: dict[str, float]
    first_seconds: dict[str, float]
    gaps: dict[str, float]
    skipped: str | None


def _selected(options: Options) -> list[Case]:
    """Model by model. A quick run keeps each model's lowest dimension."""
    generators = {
        "Clayton 2": (Clayton(2.0), 1.0),
        "Clayton 2, p=2.5": (Clayton(2.0), 2.5),
        "Frank 5": (Frank(5.0), 1.0),
        "Joe 2.5": (Joe(2.5), 1.0),
        "AMH 0.5": (AMH(0.5), 1.0),
    }
    models = [
        [Case(f"Gumbel 2.5 (d={d})", GumbelCopula(2.5, d), 1_000_000, "Gumbel") for d in DIMS],
        *(
            [Case(f"{model} (d={d})", OuterPowerCopula(generator, p, d), 200_000) for d in DIMS]
            for model, (generator, p) in generators.items()
        ),
        # Its density ends at this dimension.
        [Case("Galambos 2.5 (d=10)", GalambosCopula(2.5, 10), 500)],
    ]
    groups = ([case for case in group if options.selects(case.name)] for group in models)
    return [case for group in groups for case in group[: 1 if options.quick else None]]


def _lpjax(copula: Copula, points: np.ndarray, dtype: str) -> Contender:
    model = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), copula)
    model, u = jax.device_put((model, points.astype(dtype)))

    def call() -> jax.Array:
        with jax.enable_x64(dtype == "float64"):
            return model.logpdf(u)

    return Contender(call, points.size)


def measure(case: Case, options: Options) -> Result:
    """Check the values of each contender's first call, then time those that agree."""
    progress(f"the density of {case.name}")
    copula, skipped = case.copula, None
    # Points drawn in float32 are the same numbers in both precisions.
    sample = copula.sample(
        jax.random.key(0), options.rows(case.values, copula.dim), dtype="float32"
    )
    points = np.asarray(sample, np.float64)
    contenders = {dtype: _lpjax(copula, points, dtype) for dtype in DTYPES}
    if case.peer_family:
        try:
            peer = peers.rcopula_model(case.peer_family, float(copula.p), copula.dim)
            contenders[PEER] = Contender(lambda: peer.logpdf(points), points.size)
        except ImportError as error:
            skipped = f"not installed ({error})"

    outputs, first_seconds = {}, {}
    for name, contender in contenders.items():
        jax.clear_caches()
        start = time.perf_counter()
        # A peer that overflows is reported through its output.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            outputs[name] = np.asarray(contender.call())
        first_seconds[name] = time.perf_counter() - start
    reference = outputs.pop("float64")
    scale = np.maximum(1, np.abs(reference))
    gaps = {name: float(np.max(np.abs(out - reference) / scale)) for name, out in outputs.items()}
    if not gaps["float32"] <= MAX_GAP["float32"]:
        raise RuntimeError(f"{case.name}: float32 and float64 differ by {gaps['float32']:.1e}")
    if PEER in gaps and not gaps[PEER] <= MAX_GAP[PEER]:
        skipped = f"its values differ by {gaps[PEER]:.1e}"
        del contenders[PEER]
    ns = race(contenders, options.rounds)
    return Result(case.name, points.size, ns, first_seconds, gaps, skipped)


def _pair(by_dtype: dict[str, float]) -> str:
    return pair(by_dtype[dtype] for dtype in DTYPES)


def _own(r: Result) -> list[str]:
    pairs = map(_pair, (r.ns, r.first_seconds))
    return [r.name, f"{r.values:,}", *pairs, f"{r.gaps['float32']:.0e}"]


def _against_peer(r: Result) -> list[str]:
    speed_ups = {dtype: r.ns[PEER] / r.ns[dtype] for dtype in DTYPES}
    return [r.name, number(r.ns[PEER]), _pair(speed_ups), f"{r.gaps[PEER]:.0e}"]


def run(options: Options) -> list[Table]:
    results = [measure(case, options) for case in _selected(options)]
    skipped = [[r.name, PEER, r.skipped] for r in results if r.skipped]
    return [
        Table(
            "logpdf",
            "Each pair is float64 / float32, and a value is one coordinate of a point drawn from "
            "the copula. Calls are eager, so they include the checks of the input. A first call "
            "starts from empty caches. A gap is the largest difference from lpjax in float64, "
            "relative to max(1, |log-density|).",
            ["Case", "Values a call", "ns a value", "First call, s", "Gap of float32"],
            list(map(_own, results)),
        ),
        Table(
            f"Against {PEER}",
            "It computes in float64, on the same points. A speed-up is its time over lpjax's.",
            ["Case", "ns a value", "Speed-up", "Gap"],
            [_against_peer(r) for r in results if PEER in r.ns],
        ),
        Table("Skipped", "These were not timed.", ["Case", "Against", "Reason"], skipped),
    ]
