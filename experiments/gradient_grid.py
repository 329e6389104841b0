"""Derivatives of E max(U1, U2) against exact ones, over every family and to the limits of d.

python -m experiments.gradient_grid [--dims 2,10] [--families frank] [--dtype float64]
"""

import functools
import itertools
import math
import sys
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lpjax
from experiments import command
from lpjax.families import FAMILIES

POWERS = (1.0, 1.01, 2.0)
DIMS = (2, 10, 200, 1000)
ESTIMATORS = ("sample", "expectation")
GROUPS = 40
Z_LIMIT = 4.5


class Point(NamedTuple):
    family: str
    theta: float | None
    p: float
    dim: int

    def copula(self) -> lpjax.Copula:
        family = FAMILIES[self.family]
        return family.build(self.p, self.dim, **dict.fromkeys(family.parameter_names, self.theta))


class Derivative(NamedTuple):
    """A mean of independent estimates. `spread` is the standard deviation for one row."""

    name: str
    mean: float
    error: float
    spread: float
    exact: float

    @property
    def is_right(self) -> bool:
        return abs(self.mean - self.exact) < Z_LIMIT * self.error


def points(family: str, dim: int) -> Iterator[Point]:
    """The family's own parameter at independence, or at its least, and away from it."""
    thetas = {
        "clayton": (-1 / (dim - 1), -0.5 / (dim - 1), 0.0, 2.0),
        "frank": (0.0, 2.0),
        "joe": (1.0, 2.0),
        "amh": (0.0, 0.5),
        "harmonic": (1.125,),
    }
    for theta, p in itertools.product(thetas.get(family, (None,)), POWERS):
        yield Point(family, theta, p, dim)


def _archimedean_diagonal(point: Point, t: np.ndarray) -> np.ndarray:
    theta, norm = point.theta or 0, 2 ** (1 / point.p)
    if point.family == "extremal":
        return _archimedean_diagonal(
            point._replace(family="clayton", theta=-1 / (point.dim - 1)), t
        )
    if theta == 0:
        return t**norm
    if point.family == "clayton":
        return t * np.maximum(norm + (1 - norm) * t**theta, 0) ** (-1 / theta)
    if point.family == "frank":
        share = np.expm1(-theta * t) / np.expm1(-theta)
        return -np.log1p(np.expm1(-theta) * share**norm) / theta
    if point.family == "joe":
        return 1 - (1 - (1 - (1 - t) ** theta) ** norm) ** (1 / theta)
    return (1 - theta) / (((1 - theta) / t + theta) ** norm - theta)


def exact_mean(point: Point) -> float:
    """1 less the integral of C(t, t), in NumPy from the definitions."""
    if point.family == "galambos":
        return 1 - 1 / (3 - 2 ** (-1 / point.p))
    if point.family == "harmonic":
        y, k = np.geomspace(0.03 / point.dim, 1, 20_000), np.arange(1, 1500)[:, None]
        level, shared = (
            point.theta * np.sum(np.maximum(1 - k * at, 0) ** (point.dim - 1), axis=0)
            for at in (y, y * 2 ** (1 / point.p))
        )
        return 1 - np.trapezoid(np.exp(shared - 2 * level), np.exp(-level))
    return 1 - _archimedean_diagonal(point, (np.arange(200_000) + 0.5) / 200_000).mean()


@functools.cache
def exact_derivative(point: Point, field: str) -> float:
    """By differences to one side, which also serve on a bound."""
    start = getattr(point, field)
    step = 1e-4 * max(1, start)
    means = [exact_mean(point._replace(**{field: start + k * step})) for k in range(3)]
    return (4 * means[1] - 3 * means[0] - means[2]) / (2 * step)


def _larger_of_pairs(row: Array) -> Array:
    pairs = row.shape[-1] // 2
    return jnp.maximum(row[..., :pairs], row[..., pairs : 2 * pairs]).mean()


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
@jax.grad
def _gradient(copula: lpjax.Copula, key: Array, estimator: str, rows: int, dtype: str) -> Array:
    if estimator == "sample":
        return _larger_of_pairs(copula.sample(key, rows, dtype=dtype))
    return lpjax.expectation(key, _larger_of_pairs, copula, rows, dtype=dtype)


def estimate_derivatives(
    point: Point, estimator: str, rows: int, dtype: str = "float32"
) -> list[Derivative]:
    copula, drawn = point.copula(), []
    for key in jax.random.split(jax.random.key(0), GROUPS):
        drawn.append(lpjax.parameters(_gradient(copula, key, estimator, rows // GROUPS, dtype)))
        if np.isnan(list(drawn[-1].values())).all():
            break
    found = []
    for name in drawn[0]:
        values = np.array([one[name] for one in drawn], float)
        error = values.std() / math.sqrt(GROUPS - 1)
        exact = exact_derivative(point, "p" if name == "p" else "theta")
        found.append(Derivative(name, values.mean(), error, error * math.sqrt(rows), exact))
    return found


def rows_for(family: str, estimator: str, dim: int) -> int:
    """Fewer where a row costs d² or more."""
    rows = min(400_000, 16_000_000 // dim)
    if family == "harmonic":
        return min(rows, 16_000_000 // dim**2 + 200)
    return rows // 4 if dim > 200 and (estimator == "sample" or family == "galambos") else rows


def main() -> int:
    parser = command.parser("gradient_grid", __doc__)
    parser.add_argument("--dims", default=",".join(map(str, DIMS)))
    parser.add_argument("--families", default=",".join(FAMILIES))
    parser.add_argument("--estimators", default=",".join(ESTIMATORS))
    parser.add_argument("--dtype", default="float32", choices=("float32", "float64"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts = {"right": 0, "NaN": 0, "WRONG": 0}
    for family, dim, estimator in itertools.product(
        options.families.split(","),
        map(int, options.dims.split(",")),
        options.estimators.split(","),
    ):
        for point in points(family, dim):
            for found in estimate_derivatives(
                point, estimator, rows_for(family, estimator, dim), options.dtype
            ):
                allowed = math.isnan(found.mean) and estimator == "sample"
                verdict = "right" if found.is_right else "NaN" if allowed else "WRONG"
                counts[verdict] += 1
                theta = "" if point.theta is None else f"{point.theta:.3g}"
                print(
                    f"{family:9}{theta:10}p = {point.p:<5}d = {dim:<5}{estimator:12}"
                    f"{found.name:6}{found.mean:9.4f} ± {found.error:.4f}  exact {found.exact:8.4f}"
                    f"  a row: {found.spread:6.2f}  {verdict}",
                    flush=True,
                )
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return int(counts["WRONG"] > 0)


if __name__ == "__main__":
    sys.exit(main())
