"""The section `scaling`: time against the dimension and the rows, and the cost of a small call."""

import functools
from collections.abc import Callable

import jax

from experiments.benchmark.report import number, print_table, progress
from experiments.benchmark.timing import Contender, Options, compiled, race
from lpjax import Copula, GalambosCopula, GumbelCopula, OuterPowerCopula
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


@functools.cache
def _sample(rows: int) -> Callable[..., jax.Array]:
    return lambda key, copula: copula.sample(key, rows)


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
            _sample(rows), MODELS[name](dim), values=rows * dim, dtype="float64"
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


def run(options: Options) -> int:
    names = [name for name in MODELS if options.selects(name)]
    if names:
        print("## Scaling\n")
        print_table(
            "Growth, and small calls",
            "In float64. The first two columns are ratios of the time for a value, the second at "
            "d = 10; log² d grows fourfold from 100 to 10,000. Compile is the "
            "slowest of those four programs. Memory is at 10⁶ rows. A small call is a repeated "
            f"eager `sample` of {SMALL_ROWS} rows, checks included.",
            ["Model", "d = 10,000 ÷ 100", "10⁶ ÷ 10⁵ rows", "Compile, s", "Memory ÷ output"]
            + [f"Small call at d = {dim}, µs" for dim in SMALL_DIMS],
            [_growth(name, options) + _small_calls(name, options) for name in names],
        )
    return len(names)
