"""The section `tails`: weighted rows, the survival function and censored likelihoods."""

import functools

import jax
import numpy as np

from experiments import far_tail
from experiments.benchmark.nested import groups
from experiments.benchmark.report import Lines, Table, lines_of, number, pair
from experiments.benchmark.timing import Contender, Options, compiled, race, seconds
from lpjax import Copula, GumbelCopula, NestedCopula
from lpjax.generators import Clayton, Exponential, Frank

GENERATORS = {
    "Gumbel": Exponential,
    "Clayton 2": lambda: Clayton(2.0),
    "Frank 5": lambda: Frank(5.0),
}


def _sooner(options: Options) -> Lines:
    """The time to any given error is in proportion to a row's time and to its variance."""
    rows, name = options.rows(5_000_000, 5), "Five Pareto losses under Gumbel 1.5"
    limit = far_tail.threshold(rows)
    calls = {
        method: compiled(
            functools.partial(far_tail.moments, method=method, rows=rows),
            far_tail.model(),
            limit,
            values=rows,
            dtype="float64",
        )
        for method in far_tail.PLANS
    }
    ns, (mean, square) = race(calls, options.rounds), np.asarray(calls["sample_tail"].call())
    gain, cost = mean * (1 - mean) / (square - mean**2), ns["sample_tail"] / ns["sample"]
    yield f"{name}: variance of a plain row ÷ a weighted one, at 10⁻⁶", number(gain)
    yield f"{name}: time of a weighted row ÷ a plain one", number(cost)
    yield f"{name}: times sooner to a given error", number(gain / cost)


def _nested(options: Options) -> Lines:
    rows = options.rows(1_500_000, 15)
    for name, generator in GENERATORS.items():
        copula, keys = NestedCopula(generator(), groups(3, 5)), map(jax.random.key, range(2))
        jax.clear_caches()
        times = [seconds(functools.partial(copula.sample_tail, key, rows)) for key in keys]
        label = f"{name}, three nests of five: `sample_tail` of {rows:,} rows, first call / next, s"
        yield label, pair(times)


def _censored_calls(copula: Copula, rows: int) -> dict[str, Contender]:
    u = np.asarray(copula.sample(jax.random.key(0), rows))
    limits = np.random.default_rng(0).uniform(size=u.shape) ** 0.5
    calls = {
        "plain": (u, None),
        "below": (np.maximum(u, 1 - limits), -1 * (u < 1 - limits)),
        "above": (np.minimum(u, limits), 1 * (u > limits)),
    }
    return {k: Contender(functools.partial(copula.logpdf, *v), rows) for k, v in calls.items()}


def _censored(options: Options) -> Lines:
    for dim in (2, 10):
        ns = race(
            _censored_calls(GumbelCopula(1.5, dim), options.rows(200_000, dim)), options.rounds
        )
        label = f"Gumbel `logpdf` at d = {dim}, a third censored below / above: time ÷ uncensored"
        yield label, pair(ns[side] / ns["plain"] for side in ("below", "above"))


PARTS = {"tail sooner": _sooner, "tail nested": _nested, "tail censored": _censored}


def run(options: Options) -> list[Table]:
    note = "In float64. The losses have the shape 2.5, and their sum is timed with the draw."
    lines = lines_of(PARTS, options)
    return [Table("Weighted rows and censoring", note, ["Work", "Result"], lines)]
