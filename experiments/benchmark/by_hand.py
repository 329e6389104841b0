"""The section `by_hand`: lpjax against what a user would write with `jax.random`, on any device."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark import law
from experiments.benchmark.report import Table, number, progress
from experiments.benchmark.timing import Options, compiled, race, sampler
from lpjax import GumbelCopula, OuterPowerCopula
from lpjax.generators import Clayton

VALUES = 10_000_000


def gumbel(key: jax.Array, copula: OuterPowerCopula, rows: int) -> jax.Array:
    """Marshall and Olkin's method, with Kanter's formula for the stable frailty."""
    keys, q = jax.random.split(key, 3), 1 / copula.p
    angle = jnp.pi * jax.random.uniform(keys[0], (rows, 1), minval=1e-7, maxval=1 - 1e-7)
    ratio = jnp.sin((1 - q) * angle) / jax.random.exponential(keys[1], (rows, 1))
    stable_power = jnp.sin(q * angle) ** q * ratio ** (1 - q) / jnp.sin(angle)
    return jnp.exp(-(jax.random.exponential(keys[2], (rows, copula.dim)) ** q) / stable_power)


def clayton(key: jax.Array, copula: OuterPowerCopula, rows: int) -> jax.Array:
    """The same method with a gamma frailty, for p = 1."""
    keys, shape = jax.random.split(key), 1 / copula.generator.theta
    frailty = jax.random.gamma(keys[0], shape, (rows, 1))
    return (1 + jax.random.exponential(keys[1], (rows, copula.dim)) / frailty) ** -shape


def run(options: Options) -> list[Table]:
    lines = []
    for dim in (10, 100)[: 1 if options.quick else 2]:
        rows = options.rows(VALUES, dim)
        for model, copula, by_hand in (
            ("Gumbel 2.5", GumbelCopula(2.5, dim), gumbel),
            ("Clayton 2", OuterPowerCopula(Clayton(2.0), 1.0, dim), clayton),
        ):
            if not options.selects(name := f"{model} (d={dim})"):
                continue
            progress(name)
            draws = {"lpjax": sampler(rows), "by hand": functools.partial(by_hand, rows=rows)}
            calls = {
                who: compiled(draw, copula, values=rows * dim, dtype="float32")
                for who, draw in draws.items()
            }
            ours, theirs = (np.asarray(contender.call()) for contender in calls.values())
            # A plain sampler can round onto an edge of the cube.
            if problem := law.objection(np.clip(theirs, 1e-30, 1 - 1e-7), law.summarise(ours)):
                raise RuntimeError(f"{name}: the two samplers disagree: {problem}")
            ns = race(calls, options.rounds, warm_up=False)
            lines.append([name, *map(number, (*ns.values(), ns["by hand"] / ns["lpjax"]))])
    note = f"For {VALUES:,} values in float32 inside `jit`, on JAX's default device."
    header = ["Case", "lpjax, ns a value", "By hand, ns a value", "Speed-up"]
    return [Table("Against jax.random", note, header, lines)]
