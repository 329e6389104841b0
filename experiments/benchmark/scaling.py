"""The section `scaling`: time against the dimension and the rows, and the cost of a small call."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.report import Table, number, pair, progress
from experiments.benchmark.timing import Contender, Options, compiled, race, sampler, seconds
from lpjax import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula, expectation
from lpjax.generators import Clayton, Frank, Joe

MODELS: dict[str, Callable[[int], Copula]] = {
    "Gumbel 2.5": lambda dim: GumbelCopula(2.5, dim),
    "Clayton 2, p=2.5": lambda dim: OuterPowerCopula(Clayton(2.0), 2.5, dim),
    "Clayton negative, p=2.5": lambda dim: OuterPowerCopula(Clayton(-0.5 / dim), 2.5, dim),
    "Frank 5": lambda dim: OuterPowerCopula(Frank(5.0), 1.0, dim),
    "Joe 2.5": lambda dim: OuterPowerCopula(Joe(2.5), 1.0, dim),
    "Galambos 1": lambda dim: GalambosCopula(1.0, dim),
}
SMALL_ROWS, SMALL_DIMS, SMALL_CALLS = 100, (2, 10, 100), 200
SIMILAR_ROWS = (1000, 20_000)
SIMILAR_MODELS = ("Gumbel 2.5", "Clayton 2, p=2.5", "Galambos 1")
EAGER_DIM = 6
EXPECTATION_ROWS = (10**7, 10**8, 10**9)


def _growth(name: str, options: Options) -> list[str]:
    progress(f"the scaling of {name}")
    values = 1_000_000 if "Galambos" in name else 4_000_000
    sizes = {
        "narrow": (100, values),
        "wide": (10_000, values),
        "short": (10, 10**6),
        "long": (10, 10**7),
    }
    calls = {}
    for label, (dim, count) in sizes.items():
        rows = options.rows(count, dim)
        calls[label] = compiled(
            sampler(rows), MODELS[name](dim), values=rows * dim, dtype="float64"
        )
    ns = race(calls, options.rounds)
    slowest = max(call.compile_seconds or 0 for call in calls.values())
    figures = (
        ns["wide"] / ns["narrow"],
        ns["long"] / ns["short"],
        slowest,
        calls["long"].memory_ratio,
    )
    return [name, *map(number, figures)]


def _small_calls(name: str, options: Options) -> list[str]:
    key = jax.random.key(0)

    def repeat(copula: Copula) -> None:
        for _ in range(SMALL_CALLS):
            copula.sample(key, SMALL_ROWS).block_until_ready()

    calls = {
        str(dim): Contender(functools.partial(repeat, MODELS[name](dim)), SMALL_CALLS)
        for dim in SMALL_DIMS
    }
    return [number(ns / 1000) for ns in race(calls, options.rounds).values()]


def _eager_gains(name: str, options: Options) -> list[str]:
    copula, key = MODELS[name](EAGER_DIM), jax.random.key(0)
    rows = options.rows(400_000 if "Galambos" in name else 2_000_000, EAGER_DIM)
    points = copula.sample(key, rows // 10)

    def gain(function: Callable[..., jax.Array], *arguments: Any) -> str:
        ways = {"eager": function, "jit": jax.jit(function)}
        calls = {way: Contender(functools.partial(f, *arguments), 1) for way, f in ways.items()}
        ns = race(calls, 3 * options.rounds)
        return number(ns["jit"] / ns["eager"])

    return [name, gain(sampler(rows), key, copula), gain(lambda c, u: c.logpdf(u), copula, points)]


def _new_sizes(name: str) -> list[str]:
    copula, key, cells = MODELS[name](4), jax.random.key(0), []
    for rows in SIMILAR_ROWS:
        copula.logpdf(copula.sample(key, rows)).block_until_ready()
        sizes = [round(rows * share) for share in (0.7, 0.9, 1.01, 1.1, 1.5)]
        points = [np.asarray(copula.sample(key, size + 1)) for size in sizes]
        draws = [seconds(functools.partial(copula.sample, key, size)) for size in sizes]
        densities = [seconds(functools.partial(copula.logpdf, u)) for u in points]
        cells.append(pair(1000 * max(times) for times in (draws, densities)))
    return [name, *cells]


def _expectation(rows: int) -> list[str]:
    def both(key: jax.Array, copula: Copula) -> Any:
        return jax.value_and_grad(lambda c: expectation(key, jnp.max, c, rows))(copula)

    progress(f"the expectation of {rows:,} rows")
    with jax.enable_x64(False):
        arguments = (jax.random.key(0), GumbelCopula(2.0, 2))
        program = jax.jit(both).lower(*arguments).compile()
        start = time.perf_counter()
        value, derivative = map(float, jax.tree.leaves(program(*arguments)))
        elapsed = time.perf_counter() - start
    a, memory = math.sqrt(2), program.memory_analysis()
    errors = (value - a / (1 + a), derivative + a * math.log(2) / (4 * (1 + a) ** 2))
    megabytes = number(memory.temp_size_in_bytes / 1e6 if memory else None)
    return [f"{rows:,}", number(elapsed), megabytes, *(f"{abs(error):.0e}" for error in errors)]


def run(options: Options) -> list[Table]:
    names = [name for name in MODELS if options.selects(name)]
    sizes = () if options.filter else EXPECTATION_ROWS[: 1 if options.quick else None]
    return [
        Table(
            "Growth, and small calls",
            "In float64. The first two columns are ratios of the time for a value, the second at "
            "d = 10; log² d grows fourfold from 100 to 10,000. Compile is the "
            "slowest of those four programs. Memory is at 10⁶ rows. A small call is a repeated "
            f"eager `sample` of {SMALL_ROWS} rows, checks included.",
            ["Model", "d = 10,000 ÷ 100", "10⁶ ÷ 10⁵ rows", "Compile, s", "Memory ÷ output"]
            + [f"Small call at d = {dim}, µs" for dim in SMALL_DIMS],
            [_growth(name, options) + _small_calls(name, options) for name in names],
        ),
        Table(
            "Eager calls",
            "Time inside a plain `jax.jit` over that of an eager call, which asks XLA for 512-bit "
            f"vectors and checks its input. In float64, at d = {EAGER_DIM}.",
            ["Model", "`sample`", "`logpdf`"],
            [_eager_gains(name, options) for name in names if name in SIMILAR_MODELS],
        ),
        Table(
            "A new number of rows",
            "Eager calls at d = 4 in float64, after one call with the rows in the heading. Each "
            "pair is `sample` / `logpdf` in ms: the slowest of five new sizes, from 0.7 to 1.5 "
            "times as large.",
            ["Model", *(f"{rows:,}" for rows in SIMILAR_ROWS)],
            [_new_sizes(name) for name in names if name in SIMILAR_MODELS],
        ),
        Table(
            "expectation",
            "Value and derivative in p of E max(U₁, U₂), for Gumbel 2 in float32. Memory is XLA's "
            "temporary buffers. The errors are against the closed form.",
            ["Rows", "Time, s", "Memory, MB", "Error of the value", "Error of the derivative"],
            list(map(_expectation, sizes)),
        ),
    ]
