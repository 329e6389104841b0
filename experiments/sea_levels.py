"""Fit GEV margins and a copula jointly to the sea levels of Dover and Harwich, as R's evd does."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lpjax
from experiments import command
from experiments.joint_fit import minimise

PORTS = ("dover", "harwich")
LABELS = [
    *(f"{port.title()} {name}" for port in PORTS for name in ("location", "scale", "shape")),
    "p",
]
STARTS = {"Galambos": lpjax.GalambosCopula(1.0, 2), "Gumbel": lpjax.GumbelCopula(2.0, 2)}


class JointFit(NamedTuple):
    values: Sequence[float]
    """In the order of `LABELS`."""
    deviance: float
    p_stderr: float | None


# From evd's own test output. Its logistic model has the parameter 1 / p.
PUBLISHED = {
    "Galambos": JointFit(
        [3.58717, 0.20427, -0.07082, 2.55491, 0.23975, -0.02923, 0.84695], -8.850, 0.229
    ),
    "Gumbel": JointFit(
        [3.58745, 0.20464, -0.07656, 2.55383, 0.23865, -0.02558, 1 / 0.63220], -9.676, None
    ),
}


def read_levels(path: Path) -> np.ndarray:
    """One row a year and one column a port, with NaN for a missing record."""
    table = np.genfromtxt(
        path, delimiter=",", names=True, usecols=PORTS, missing_values="NA", loose=False, ndmin=1
    )
    levels = np.column_stack([table[port] for port in PORTS])
    if np.isfinite(levels).all(axis=1).sum() < len(LABELS):
        raise ValueError(f"the fit needs at least {len(LABELS)} complete years")
    return levels


def log_likelihood(margins: Array, copula: lpjax.Copula, levels: np.ndarray) -> Array:
    """`margins` has a row a port: location, scale and shape. An incomplete year has no copula."""
    location, scale, shape = margins.T
    recorded = ~np.isnan(levels)
    standard = (jnp.where(recorded, np.nan_to_num(levels), location) - location) / scale
    log_tail = -jnp.log1p(shape * standard) / shape
    log_densities = (1 + shape) * log_tail - jnp.exp(log_tail) - jnp.log(scale)
    u = jnp.exp(-jnp.exp(log_tail[recorded.all(axis=1)]))
    return log_densities[recorded].sum() + copula.logpdf(u).sum()


def fit_jointly(start: lpjax.Copula, levels: np.ndarray) -> JointFit:
    def unpack(z: Array) -> tuple[Array, lpjax.Copula]:
        margins = z[:-1].reshape(2, 3)
        margins = margins.at[:, 1].set(jnp.exp(margins[:, 1]))
        return margins, lpjax.from_unconstrained(start, {"p": z[-1]})

    def loss(z: Array) -> Array:
        return -log_likelihood(*unpack(z), levels)

    @jax.jit
    def summarise(z: Array) -> tuple[Array, Array, Array]:
        margins, copula = unpack(z)
        by_z = jax.grad(lambda z: unpack(z)[1].p)(z)
        variance = by_z @ jnp.linalg.solve(jax.hessian(loss)(z), by_z)
        return jnp.append(margins, copula.p), 2 * loss(z), jnp.sqrt(variance)

    # The moment estimates for shape 0, and a shape just off the formula's 0 / 0.
    scale = np.nanstd(levels, axis=0) * np.sqrt(6) / np.pi
    location = np.nanmean(levels, axis=0) - np.euler_gamma * scale
    margins = np.column_stack([location, np.log(scale), [0.01, 0.01]])
    z, _ = minimise(loss, jnp.append(margins, lpjax.to_unconstrained(start)["p"]), 1e-5)
    return JointFit(*(part.tolist() for part in summarise(z)))


def _print(name: str, ours: JointFit, published: JointFit) -> None:
    print(f"| {name} | lpjax | evd |\n| --- | --- | --- |")
    for label, value, expected in zip(LABELS, ours.values, published.values, strict=True):
        print(f"| {label} | {value:.5f} | {expected:.5f} |")
    print(f"| Standard error of p | {ours.p_stderr:.3f} | {published.p_stderr or '–'} |")
    print(f"| Deviance | {ours.deviance:.3f} | {published.deviance:.3f} |\n", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("sea_levels", __doc__)
    parser.add_argument("path", type=Path, help="evd's sealevel as CSV, with dover and harwich")
    path = parser.parse_args(argv).path
    try:
        levels = read_levels(path)
    except (OSError, ValueError) as error:
        reason = str(error).splitlines()[0]
        parser.error(f"cannot read the columns dover and harwich of {str(path)!r}: {reason}")
    jax.config.update("jax_enable_x64", True)
    for name, start in STARTS.items():
        _print(name, fit_jointly(start, levels), PUBLISHED[name])


if __name__ == "__main__":
    main()
