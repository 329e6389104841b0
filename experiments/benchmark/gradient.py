"""The section `gradient`: the cost of a gradient through a sample, against the draw alone."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.cases import Case, cases
from experiments.benchmark.draw import DTYPES
from experiments.benchmark.report import Table, pair, progress
from experiments.benchmark.timing import Contender, Options, compiled, race, sampler
from lpjax import Copula

DIMS = (10, 100)


class Result(NamedTuple):
    """Contenders go by "draw" or "gradient" and the dtype."""

    name: str
    contenders: dict[str, Contender]
    ns: dict[str, float]

    def ratio(self, dtype: str) -> float:
        return self.ns[f"gradient {dtype}"] / self.ns[f"draw {dtype}"]


@functools.cache
def _programs(rows: int, dtype: str) -> tuple[Callable[..., jax.Array], Callable[..., jax.Array]]:
    draw = sampler(rows, dtype)

    def gradient(key: jax.Array, copula: Copula) -> jax.Array:
        # One array, so that the size of the output is known.
        both = jax.value_and_grad(lambda c: jnp.mean(draw(key, c) ** 2))(copula)
        return jnp.stack(jax.tree.leaves(both))

    return draw, gradient


def measure(case: Case, options: Options) -> Result:
    progress(f"the gradient of {case.name}")
    rows = options.rows(case.values, case.copula.dim)
    values, contenders = rows * case.copula.dim, {}
    for dtype in DTYPES:
        draw, gradient = (
            compiled(program, case.copula, values=values, dtype=dtype)
            for program in _programs(rows, dtype)
        )
        draw.call().block_until_ready()
        output = np.asarray(gradient.call())
        if not np.isfinite(output).all():
            raise RuntimeError(f"{case.name}: the {dtype} value and gradient are {output}")
        if gradient.memory_ratio is not None:
            over_draw = gradient.memory_ratio * output.size / values
            gradient = dataclasses.replace(gradient, memory_ratio=over_draw)
        contenders |= {f"draw {dtype}": draw, f"gradient {dtype}": gradient}
    return Result(case.name, contenders, race(contenders, options.rounds, warm_up=False))


def _cells(result: Result) -> list[str]:
    gradients = [result.contenders[f"gradient {dtype}"] for dtype in DTYPES]
    columns = (
        [result.ns[f"draw {dtype}"] for dtype in DTYPES],
        [result.ns[f"gradient {dtype}"] for dtype in DTYPES],
        [result.ratio(dtype) for dtype in DTYPES],
        [gradient.compile_seconds for gradient in gradients],
        [gradient.memory_ratio for gradient in gradients],
    )
    return [result.name, f"{gradients[0].values:,}", *map(pair, columns)]


def _selected(options: Options) -> list[Case]:
    """Model by model. A quick run keeps each model's lowest dimension."""
    by_model = zip(*map(cases, DIMS), strict=True)
    groups = ([case for case in group if options.selects(case.name)] for group in by_model)
    return [case for group in groups for case in group[: 1 if options.quick else None]]


def run(options: Options) -> list[Table]:
    rows = [_cells(measure(case, options)) for case in _selected(options)]
    note = (
        "Each pair is float64 / float32, and times are for one value. The gradient is "
        "`jax.value_and_grad` of the draw's mean square in all the copula's parameters. "
        "Compile and memory are the gradient's: its output and temporary buffers, over the "
        "draw's output."
    )
    pairs = ["Draw, ns", "Gradient, ns", "Gradient ÷ draw", "Compile, s", "Memory ÷ draw"]
    return [Table("Against the draw alone", note, ["Case", "Values a call", *pairs], rows)]
