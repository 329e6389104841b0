"""The section `nested`: draws, gradients, densities and first calls of nested copulas."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark import law
from experiments.benchmark.report import Lines, Table, lines_of, number, pair
from experiments.benchmark.timing import Contender, Options, compiled, race, sampler, seconds
from lpjax import Copula, GumbelCopula, Nest, NestedCopula
from lpjax.generators import Clayton, Exponential

GENERATORS = {"Gumbel": Exponential, "Clayton 2": lambda: Clayton(2.0)}
VALUES = 4_000_000


def groups(count: int, size: int) -> Nest:
    spans = (range(k * size, (k + 1) * size) for k in range(count))
    return Nest(1.5, [Nest(2 + k / count, span) for k, span in enumerate(spans)])


def chain(depth: int) -> Nest:
    nest = Nest(1.1 + depth / 10, [0, 1])
    for column in range(2, depth + 1):
        nest = Nest(1.2 + (depth - column) / 10, [nest, column])
    return nest


def _draw(copula: Copula, options: Options) -> Contender:
    rows = options.rows(VALUES, copula.dim)
    return compiled(sampler(rows), copula, values=rows * copula.dim, dtype="float64")


def _rcopula(nest: Nest) -> Any:
    import rcopula
    from rcopula.structural import NestedArchimedean

    def node(p: Any, **members: Any) -> Any:
        return NestedArchimedean(rcopula.GumbelCopula(float(p)), **members)

    return node(nest.p, children=[node(part.p, components=part.columns) for part in nest.nests])


def _against_others(options: Options) -> Lines:
    nest, name = groups(10, 10), "Gumbel, ten nests of ten"
    calls = {
        "nested": _draw(NestedCopula(Exponential(), nest), options),
        "flat": _draw(GumbelCopula(2.5, 100), options),
    }
    try:
        peer, rng = _rcopula(nest), np.random.default_rng(0)
    except ImportError:
        yield f"{name}: rcopula", "not installed"
    else:
        values = calls["nested"].values
        draw = functools.partial(peer.rvs, values // 100, random_state=rng)
        reference = law.summarise(np.asarray(calls["nested"].call()))
        if objection := law.objection(np.asarray(draw()), reference):
            yield f"{name}: rcopula", objection
        else:
            calls["rcopula"] = Contender(draw, values)
    ns = race(calls, options.rounds)
    yield f"{name}: ns a value", number(ns["nested"])
    yield f"{name}: time ÷ the flat draw's", number(ns["nested"] / ns["flat"])
    if "rcopula" in ns:
        yield f"{name}: rcopula's time ÷ lpjax's", number(ns["rcopula"] / ns["nested"])


def _growth(options: Options) -> Lines:
    for name, generator in GENERATORS.items():
        trees = {"few": groups(10, 10), "many": groups(1000, 10)}
        calls = {
            key: _draw(NestedCopula(generator(), tree), options) for key, tree in trees.items()
        }
        ns = race(calls, options.rounds)
        label = f"{name}: time a value, at d = 10,000 in 1,000 nests ÷ d = 100 in 10"
        yield label, number(ns["many"] / ns["few"])


def _value_and_gradient(key: jax.Array, copula: NestedCopula, rows: int) -> Any:
    def loss(tree: Nest) -> jax.Array:
        return jnp.mean(NestedCopula(copula.generator, tree).sample(key, rows) ** 2)

    return jax.value_and_grad(loss)(copula.tree)


def _gradient(options: Options) -> Lines:
    for name, generator in GENERATORS.items():
        for size in (2, 10):
            copula = NestedCopula(generator(), groups(100, size))
            draw = _draw(copula, options)
            both = functools.partial(_value_and_gradient, rows=draw.values // copula.dim)
            gradient = compiled(both, copula, values=draw.values, dtype="float64")
            if not np.isfinite(jax.tree.leaves(gradient.call())).all():
                raise RuntimeError(f"{name}: the gradient is not finite")
            ns = race({"draw": draw, "gradient": gradient}, options.rounds)
            label = f"{name}, 100 nests of {size}: value and gradient in every p ÷ draw"
            yield label, number(ns["gradient"] / ns["draw"])


def _logpdf(key: jax.Array, copula: Copula, u: jax.Array) -> jax.Array:
    return copula.logpdf(u)


def _density(options: Options) -> Lines:
    calls = {}
    for count, size in ((10, 10), (20, 25)):
        copula = NestedCopula(Exponential(), groups(count, size))
        rows = options.rows(50_000_000, copula.dim**2)
        u = np.random.default_rng(0).uniform(size=(rows, copula.dim))
        calls[copula.dim] = compiled(_logpdf, copula, u, values=rows, dtype="float64")
    ns = race(calls, options.rounds)
    yield "Gumbel `logpdf`, ten nests of ten: rows a second", number(1e9 / ns[100])
    yield "Gumbel `logpdf`: time a row, at d = 500 ÷ 100 (d² gives 25)", number(ns[500] / ns[100])


def _cold_seconds(method: Callable[..., jax.Array], *arguments: Any) -> float:
    jax.clear_caches()
    return seconds(functools.partial(method, *arguments))


def _first_calls(options: Options) -> Lines:
    key = jax.random.key(0)
    for shape, tree in {"100 nests of 3": groups(100, 3), "a chain 30 deep": chain(30)}.items():
        for name, generator in GENERATORS.items():
            copula = NestedCopula(generator(), tree)
            u = np.random.default_rng(0).uniform(size=(100, copula.dim))
            times = (_cold_seconds(copula.sample, key, 100), _cold_seconds(copula.logpdf, u))
            yield f"{name}, {shape}: first `sample` / `logpdf` of 100 rows, s", pair(times)


def _first_gradients(options: Options) -> Lines:
    def mean(copula: Copula) -> jax.Array:
        return copula.sample(jax.random.key(0), options.rows(600_000, copula.dim)).mean()

    for name, generator in GENERATORS.items():
        copula = NestedCopula(generator(), groups(2, 3))
        elapsed = _cold_seconds(lambda at: jax.grad(mean)(at).tree.p, copula)
        yield f"{name}, two nests of 3: first gradient in every parameter, s", number(elapsed)


PARTS = {
    "nested draw": _against_others,
    "nested growth": _growth,
    "nested gradient": _gradient,
    "nested density": _density,
    "nested first call": _first_calls,
    "nested first gradient": _first_gradients,
}


def run(options: Options) -> list[Table]:
    note = "In float64. The root has p = 1.5, and its nests have powers from 2 to 3."
    lines = lines_of(PARTS, options)
    return [Table("Draws, gradients and densities", note, ["Work", "Result"], lines)]
