"""The section `batches`: a set of parameters for each row, against one set for all rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lpjax
from experiments.benchmark.draw import DTYPES
from experiments.benchmark.report import Table, pair, progress
from experiments.benchmark.timing import Contender, Options, compiled, race
from lpjax import Copula, Nest
from lpjax.generators import Clayton, Exponential, Frank

DIM, VALUES = 10, 100_000
# A call takes a few milliseconds, so the median needs many.
ROUNDS = 8

# Each builds the copula for numbers t from 0 to 1.
MODELS: dict[str, Callable[[Any], Copula]] = {
    "Gumbel": lambda t: lpjax.GumbelCopula(1.5 + t, DIM),
    "Clayton": lambda t: lpjax.OuterPowerCopula(Clayton(1 + t), 1.5 + t, DIM),
    "Clayton at p = 1": lambda t: lpjax.OuterPowerCopula(Clayton(1 + 3 * t), 1.0, DIM),
    "Nested Gumbel": lambda t: lpjax.NestedCopula(
        Exponential(), Nest(1.3 + t, [Nest(2 + t, range(5)), Nest(3 + t, range(5, DIM))])
    ),
    "Frank": lambda t: lpjax.OuterPowerCopula(Frank(3 + t), 1.5 + t, DIM),
    "Galambos": lambda t: lpjax.GalambosCopula(1.5 + t, DIM),
}

Work = Callable[[jax.Array, Copula, jax.Array], jax.Array]
"""Of a key, a copula and rows, which a draw takes only for their number."""


def _draw(key: jax.Array, copula: Copula, u: jax.Array) -> jax.Array:
    return copula.sample(key, () if copula.batch_shape else len(u))


def _draw_by_vmap(key: jax.Array, copula: Copula, u: jax.Array) -> jax.Array:
    return jax.vmap(lambda one, key: one.sample(key))(copula, jax.random.split(key, len(u)))


def _logpdf(key: jax.Array, copula: Copula, u: jax.Array) -> jax.Array:
    return copula.logpdf(u)


def _logpdf_by_vmap(key: jax.Array, copula: Copula, u: jax.Array) -> jax.Array:
    return jax.vmap(lambda one, row: one.logpdf(row))(copula, u)


def _with_gradient(work: Work) -> Work:
    def both(key: jax.Array, copula: Copula, u: jax.Array) -> jax.Array:
        found = jax.value_and_grad(lambda moved: jnp.mean(work(key, moved, u) ** 2))(copula)
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(found)])

    return both


WORKS: dict[str, tuple[Work, Work]] = {
    "draw": (_draw, _draw_by_vmap),
    "draw with gradient": (_with_gradient(_draw), _with_gradient(_draw_by_vmap)),
    "logpdf": (_logpdf, _logpdf_by_vmap),
    "logpdf with gradient": (_with_gradient(_logpdf), _with_gradient(_logpdf_by_vmap)),
}


def _measure(model: str, work: str, options: Options) -> list[str]:
    progress(f"a batch of {model}, {work}")
    is_slow = model == "Galambos" and "logpdf" in work  # A row takes ten thousand integrals.
    rows = options.rows(VALUES // (300 if is_slow else 1), DIM)
    single, batch = MODELS[model](0.5), MODELS[model](np.linspace(0, 1, rows))
    (plain, mapped), u = WORKS[work], np.asarray(single.sample(jax.random.key(0), rows))
    ways = {"scalar": (plain, single), "broadcast": (plain, batch), "vmap": (mapped, batch[...])}
    contenders: dict[str, Contender] = {}
    memory = {}
    for dtype in DTYPES:
        for way, (function, copula) in ways.items():
            name = f"{way} {dtype}"
            contenders[name] = compiled(function, copula, u, values=u.size, dtype=dtype)
            if not np.isfinite(output := np.asarray(contenders[name].call())).all():
                raise RuntimeError(f"{model}, {work}, {name}: the result is not finite")
            memory[name] = (contenders[name].memory_ratio or np.nan) * output.size / u.size
    ns = race(contenders, options.rounds * (1 if is_slow else ROUNDS), warm_up=False)
    columns = [
        [ns[f"scalar {dtype}"] for dtype in DTYPES],
        *([ns[f"{way} {t}"] / ns[f"scalar {t}"] for t in DTYPES] for way in ("broadcast", "vmap")),
        [memory[f"{way} float64"] for way in ways],
    ]
    return [model, work, f"{rows:,}", *map(pair, columns)]


def run(options: Options) -> list[Table]:
    cases = [(model, work) for model in MODELS for work in WORKS]
    chosen = [case for case in cases if options.selects(", ".join(case))]
    rows = [_measure(*case, options) for case in chosen[: 1 if options.quick else None]]
    note = (
        f"Rows of {DIM} columns, each with parameters of its own, against a scalar copula. Pairs "
        "are float64 / float32. A gradient is in all the parameters. Memory is that of the output "
        "and the temporary buffers over that of the rows, in float64, as scalar / broadcast / vmap."
    )
    header = ["Model", "Work", "Rows", "Scalar, ns a value", "Broadcast ÷ scalar", "vmap ÷ scalar"]
    return [Table("A copula for each row", note, [*header, "Memory"], rows)]
