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
from experiments.benchmark.timing import Contender, Options, compiled, race, sampler, seconds
from lpjax._backend import kernel

DTYPES = ("float64", "float32")
WITHOUT_KERNEL, FLOOR = "JAX alone", "floor"
ROUTES = (*DTYPES, WITHOUT_KERNEL)
PAPER = 'method="paper"'
RIVALS, SMALL = "Against other samplers", "Small calls"


class Result(NamedTuple):
    """lpjax with its kernel goes by its dtype."""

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
def _without_kernel(rows: int) -> Callable[..., jax.Array]:
    return kernel.using(None)(sampler(rows, "float64"))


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
    contenders[WITHOUT_KERNEL] = compiled(
        _without_kernel(rows), case.copula, values=rows * dim, dtype="float64"
    )
    contenders[FLOOR] = Contender(lambda: np.full((rows, dim), 0.5), rows * dim)
    for name in (WITHOUT_KERNEL, FLOOR):
        seconds(contenders[name].call)
    ns = race(contenders, options.rounds, warm_up=False)
    return Result(case.name, contenders, ns, rivals, skipped, case.pool)


def _own_table(results: list[Result]) -> Table:
    def cells(r: Result) -> list[str]:
        columns = (
            [r.ns[dtype] for dtype in DTYPES],
            [r.ns[WITHOUT_KERNEL]],
            [r.ns[FLOOR]],
            [r.contenders[name].compile_seconds for name in ("float64", WITHOUT_KERNEL)],
            [r.contenders[dtype].memory_ratio for dtype in DTYPES],
        )
        return list(map(pair, columns))

    pairs = ["ns a value", "JAX alone, ns", "Floor, ns", "Compile, s", "Memory ÷ output"]
    return Table(
        "lpjax",
        "Times and memory are float64 / float32, inside `jit`. JAX alone is without the kernel, "
        "and the floor is NumPy filling a new array, both in float64. Compile is the tracing and "
        "compilation of a first call, with / without the kernel. Memory is output plus temporary "
        "buffers, from XLA's `memory_analysis` of the compiled call.",
        ["Case", "Values a call", *pairs],
        [[r.name, f"{r.contenders['float64'].values:,}", *cells(r)] for r in results],
    )


def _small_call(case: Case, options: Options) -> list[str]:
    """The first peer's time for an eager call of a hundred rows, over lpjax's."""
    key, peer, dim = jax.random.key(0), case.peers[0], case.copula.dim
    calls = {
        "lpjax": lambda rows: case.copula.sample(key, rows).block_until_ready(),
        peer.name: peer.build(dim, np.random.default_rng(0)),
    }
    repeated = {
        name: Contender(lambda call=call: all(call(100) is not None for _ in range(500)), 500)
        for name, call in calls.items()
    }
    ours, theirs = race(repeated, 3 * options.rounds).values()
    return [case.name, peer.name, pair([ours / 1e3, theirs / 1e3]), number(theirs / ours)]


def _rival_tables(results: list[Result]) -> list[Table]:
    rows, by_rival = [], {}
    for r in results:
        for rival in r.rivals:
            ratios = [r.ns[rival] / r.ns[route] for route in ROUTES]
            values = f"{r.contenders[rival].values:,}"
            rows.append([r.name, rival, values, *map(number, [r.ns[rival], *ratios])])
        for mean, rival in r.counted().items():
            by_rival.setdefault(mean, []).append([r.ns[rival] / r.ns[route] for route in ROUTES])
    speed_ups = [f"Speed-up, {route}" for route in ROUTES]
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
    cases = selected(options)
    results = [measure(case, options) for case in cases]
    skipped = [[r.name, *entry] for r in results for entry in r.skipped.items()]
    small = [
        _small_call(case, options)
        for case, result in zip(cases, results, strict=True)
        if case.copula.dim == 10 and "statsmodels" in result.rivals
    ]
    header = ["Case", "Against", "lpjax / the other, µs", "Speed-up"]
    return [
        _own_table(results),
        *_rival_tables(results),
        Table(SMALL, "An eager call for 100 rows in float64.", header, small),
        Table("Skipped", "These are in no mean.", ["Case", "Against", "Reason"], skipped),
    ]
