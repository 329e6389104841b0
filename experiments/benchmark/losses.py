"""The section `losses`: rays and Sobol points against plain rows, and the cost of gradients."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import lpjax
from experiments.benchmark.report import Lines, Table, lines_of, number, progress
from experiments.benchmark.timing import Contender, Options, compiled, race
from lpjax import Copula, Nest
from lpjax.generators import Exponential

ROUNDS, KEYS = 3, 200

Gains = Iterator[tuple[str, float, float, float]]
"""Cases, each with its estimate, the variance of plain rows over ours, and our time over theirs."""


def _against(ours: Any, theirs: Any, options: Options, *args: Any) -> tuple[float, list[Contender]]:
    """The ratio of their times, and both programs."""
    both = [compiled(function, *args, values=1, dtype="float64") for function in (ours, theirs)]
    ns = race({"ours": both[0], "theirs": both[1]}, ROUNDS * options.rounds)
    return ns["ours"] / ns["theirs"], both


def _exceedance(
    name: str, rays: Any, rows: Any, n: int, options: Options, *args: Any
) -> tuple[str, float, float, float]:
    """The variance of the rays is the mean of their squared standard errors over 16 keys."""
    slower, (ours, _) = _against(rays, rows, options, *args)
    values, errors = np.array([ours.call() for _ in range(16)]).T
    chance = values.mean()
    return name, chance, chance * (1 - chance) / n / np.mean(errors**2), slower


def _sum(
    name: str, margin: Callable, levels: tuple[float, ...], options: Options, method: Any = "auto"
) -> Gains:
    n = options.rows(5 * 2**16, 5)

    def rays(key: jax.Array, copula: Copula, x: jax.Array) -> jax.Array:
        how: Any = {"direction": "rising", "method": method}
        law = lpjax.loss_distribution(key, lambda u: margin(u).sum(), copula, n, **how)
        return jnp.stack(law.exceedance(x))

    def rows(key: jax.Array, copula: Copula, x: jax.Array) -> jax.Array:
        return jnp.mean(margin(copula.sample(key, n)).sum(axis=1) > x)

    for x in levels:
        case = f"Five {name} losses under Gumbel 1.5 sum to over {x:g}"
        case += ", by Sobol rays" * (method == "sobol")
        yield _exceedance(case, rays, rows, n, options, lpjax.GumbelCopula(1.5, 5), x)


def _defaults(options: Options) -> Gains:
    n, copula = max(options.rows(500 * 4096, 500), 32), lpjax.GumbelCopula(1.5, 500)

    def rays(key: jax.Array, copula: Copula) -> jax.Array:
        return jnp.stack(lpjax.default_distribution(key, copula, 0.001, 1.0, n).exceedance(400))

    def rows(key: jax.Array, copula: Copula) -> jax.Array:
        return jnp.mean((copula.sample(key, n) < 0.001).sum(axis=1) > 400)

    name = "Over 400 of 500 names default under Gumbel 1.5"
    yield _exceedance(name, rays, rows, n, options, lpjax.RotatedCopula(copula))


def _basket(options: Options) -> Gains:
    def call(key: jax.Array, copula: Copula, method: Any) -> jax.Array:
        assets = jnp.exp(0.2 * ndtri(copula.sample(key, 8192, method=method)) - 0.02)
        return jnp.maximum(assets.mean(axis=1) - 1, 0).mean()

    keys = jax.random.split(jax.random.key(1), KEYS // (20 if options.quick else 1))
    ways = [jax.jit(functools.partial(call, method=method)) for method in ("sobol", "auto")]
    for dim in (5, 20):
        copula = lpjax.GumbelCopula(2.0, dim)
        ours, plain = (np.array([way(key, copula) for key in keys]) for way in ways)
        name = f"A basket call under Gumbel 2 by 8,192 Sobol rows (d={dim})"
        yield name, ours.mean(), plain.var() / ours.var(), _against(*ways, options, copula)[0]


GAINS: dict[str, Callable[[Options], Gains]] = {
    "Pareto sums": functools.partial(_sum, "Pareto", lambda u: (1 - u) ** -0.4, (36.0, 1090.0)),
    "Sobol rays": functools.partial(
        _sum, "Pareto", lambda u: (1 - u) ** -0.4, (36.0,), method="sobol"
    ),
    "lognormal sums": functools.partial(
        _sum, "lognormal", lambda u: jnp.exp(ndtri(u)), (57.0, 520.0)
    ),
    "500 names": _defaults,
    "a basket call": _basket,
}


def _sensitivities(options: Options) -> Lines:
    nests = [Nest(1.5 + k / 10, range(100 * k, 100 * k + 100)) for k in range(10)]
    copula = lpjax.RotatedCopula(lpjax.NestedCopula(Exponential(), Nest(1.2, nests)))
    n, chances = max(options.rows(10**6, 1000), 32), np.linspace(0.005, 0.03, 1000)
    for name, arguments in {"exceedance": (100,), "layer": (30, 70)}.items():

        def figure(
            key: Any, copula: Any, chances: Any, name: str = name, x: Any = arguments
        ) -> Any:
            return getattr(lpjax.default_distribution(key, copula, chances, 1.0, n), name)(*x).value

        ratio = _against(jax.value_and_grad(figure, 2), figure, options, copula, chances)[0]
        yield f"`{name}` of 1,000 names in 10 sectors, over its value", number(ratio)


def _sample_shortfall(options: Options) -> Lines:
    losses = np.random.default_rng(0).lognormal(size=32_768)
    ours = jax.grad(lambda key, losses: lpjax.expected_shortfall(losses, 0.99), 1)
    theirs = jax.grad(lambda key, losses: jax.lax.top_k(losses, 328)[0].mean(), 1)
    ratio = _against(ours, theirs, options, losses)[0]
    yield "`expected_shortfall` of 32,768 rows, over that of a `top_k` mean", number(ratio)


def run(options: Options) -> list[Table]:
    rows = []
    for name, part in GAINS.items():
        if options.selects(name):
            progress(name)
            for case, value, variance, slower in part(options):
                rows.append(
                    [case, f"{value:.3g}", *map(number, (variance, slower, variance / slower))]
                )
    header = ["Case", "Estimate", "Variance, plain ÷ ours", "Time, ours ÷ plain", "Gain"]
    note = "In float64, with as many rays as rows. The gain is in variance × time."
    parts = {"sensitivities": _sensitivities, "a sample's shortfall": _sample_shortfall}
    costs = lines_of(parts, options)
    return [
        Table("Against plain rows", note, header, rows),
        Table("Gradients", "In float64, in every input.", ["The gradient of", "Time"], costs),
    ]
