"""The section `draw`: the cost of a copula sample."""

import functools
import statistics
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmark import law
from experiments.benchmark.cases import Case, selected
from experiments.benchmark.report import Table, number, pair, progress
from experiments.benchmark.timing import Contender, Options, compiled, race, sampler

DTYPES = ("float64", "float32")
PAPER = 'method="paper"'
RIVALS = "Against other samplers"


class Result(NamedTuple):
    """lpjax goes by its dtype, and random bits by "uniform" and the dtype."""

    name: str
    contenders: dict[str, Contender]
    ns: dict[str, float]
    rivals: list[str]
    skipped: dict[str, str]
    pool: str | None = None

    def counted(self) -> dict[str, str]:
        """The rival that counts in each mean."""
        pooled = [rival for rival in self.rivals if self.pool and rival != PAPER]
        means = {rival: rival for rival in self.rivals if rival not in pooled}
        return (
            {self.pool: min(pooled, key=self.ns.__getitem__), **means}
            if self.pool and pooled
            else means
        )


def _lpjax(case: Case, rows: int, dtype: str, method: str = "auto") -> Contender:
    values = rows * case.copula.dim
    return compiled(sampler(rows, dtype, method), case.copula, values=values, dtype=dtype)


@functools.cache
def _uniform(rows: int, dim: int, dtype: str) -> Contender:
    return compiled(
        lambda key: jax.random.uniform(key, (rows, dim), dtype), values=rows * dim, dtype=dtype
    )


def measure(case: Case, options: Options) -> Result:
    """Check each contender's law on its warm-up call, then time those that pass."""
    progress(case.name)
    dim = case.copula.dim
    rows = options.rows(case.values, dim)
    contenders = {dtype: _lpjax(case, rows, dtype) for dtype in DTYPES}
    reference = law.summarise(np.asarray(contenders["float64"].call()))
    if problem := law.objection(np.asarray(contenders["float32"].call()), reference):
        raise RuntimeError(f"{case.name}: lpjax's float32 and float64 disagree: {problem}")
    rivals, skipped = [], {}

    def admit(name: str, rival: Contender, as_rows: Callable[[Any], np.ndarray]) -> None:
        # A peer that overflows is reported through its output.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            problem = law.objection(as_rows(rival.call()), reference)
        if problem:
            skipped[name] = problem
        else:
            contenders[name] = rival
            rivals.append(name)

    for peer in case.peers:
        try:
            draw = peer.build(dim, np.random.default_rng(0))
        except ImportError as error:
            skipped[peer.name] = f"not installed ({error})"
            continue
        size = options.rows(peer.values or case.values, dim)
        admit(peer.name, Contender(lambda f=draw, n=size: f(n), size * dim), peer.as_rows)
    if isinstance(case.paper_values, str):
        skipped[PAPER] = case.paper_values
    else:
        size = options.rows(case.paper_values, dim)
        admit(PAPER, _lpjax(case, size, "float64", "paper"), np.asarray)
    for dtype in DTYPES:
        contenders[f"uniform {dtype}"] = bits = _uniform(rows, dim, dtype)
        bits.call().block_until_ready()
    ns = race(contenders, options.rounds, warm_up=False)
    return Result(case.name, contenders, ns, rivals, skipped, case.pool)


def _own_table(results: list[Result]) -> Table:
    def cells(r: Result) -> list[str]:
        columns = (
            [r.ns[dtype] for dtype in DTYPES],
            [r.ns[f"uniform {dtype}"] for dtype in DTYPES],
            [r.ns[dtype] / r.ns[f"uniform {dtype}"] for dtype in DTYPES],
            [r.contenders[dtype].compile_seconds for dtype in DTYPES],
            [r.contenders[dtype].memory_ratio for dtype in DTYPES],
        )
        return list(map(pair, columns))

    pairs = ["ns a value", "Uniform, ns", "Time ÷ uniform", "Compile, s", "Memory ÷ output"]
    return Table(
        "lpjax",
        "Each pair is float64 / float32. Uniform is `jax.random.uniform` of the same shape and "
        "dtype. Compile is the tracing and compilation of a first call. Memory is output plus "
        "temporary buffers, from XLA's `memory_analysis` of the compiled call.",
        ["Case", "Values a call", *pairs],
        [[r.name, f"{r.contenders['float64'].values:,}", *cells(r)] for r in results],
    )


def _rival_tables(results: list[Result]) -> list[Table]:
    rows, by_rival = [], {}
    for r in results:
        for rival in r.rivals:
            ratios = [r.ns[rival] / r.ns[dtype] for dtype in DTYPES]
            values = f"{r.contenders[rival].values:,}"
            rows.append([r.name, rival, values, *map(number, [r.ns[rival], *ratios])])
        for mean, rival in r.counted().items():
            by_rival.setdefault(mean, []).append([r.ns[rival] / r.ns[dtype] for dtype in DTYPES])
    speed_ups = [f"Speed-up, {dtype}" for dtype in DTYPES]
    cases = Table(
        RIVALS,
        "The others compute in float64. A speed-up is their time for a value over lpjax's. Each "
        f"sample matched lpjax's within {law.MAX_STANDARD_ERRORS:g} standard errors in margins, "
        "strength of dependence and tail asymmetry. NumPy is the paper's algorithm, vectorised.",
        ["Case", "Against", "Values a call", "ns a value", *speed_ups],
        rows,
    )

    def spread(ratios: tuple[float, ...]) -> str:
        mean, low, high = map(number, (statistics.geometric_mean(ratios), min(ratios), max(ratios)))
        return f"{mean} ({low} to {high})"

    means = Table(
        "Geometric means",
        "Over the cases above, with the range. A row that names families holds those alone, and "
        "their peers count in no other row.",
        ["Against", "Cases", *speed_ups],
        [
            [rival, str(len(ratios)), *map(spread, zip(*ratios, strict=True))]
            for rival, ratios in by_rival.items()
        ],
    )
    return [cases, means]


def run(options: Options) -> list[Table]:
    results = [measure(case, options) for case in selected(options)]
    skipped = [[r.name, *entry] for r in results for entry in r.skipped.items()]
    return [
        _own_table(results),
        *_rival_tables(results),
        Table("Skipped", "These are in no mean.", ["Case", "Against", "Reason"], skipped),
    ]
