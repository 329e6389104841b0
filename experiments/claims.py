"""Fit Lomax margins and a copula jointly to liability claims, some of them at a policy limit."""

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

# A start, and the parameter to fit.
STARTS = {
    "Gumbel": (lpjax.GumbelCopula(1.2, 2), "p"),
    "Frank": (lpjax.OuterPowerCopula(lpjax.generators.Frank(1.0), 1.0, 2), "theta"),
}


class JointFit(NamedTuple):
    margins: np.ndarray
    """The scale and the shape of the loss, and then of the expense."""
    estimate: float
    loglik: float


def read_claims(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The losses and the expenses, and their codes."""
    table = np.asarray(lpjax.read_table(path, columns=["loss", "alae", "censored"]))
    return table[:, :2], np.column_stack([table[:, 2], np.zeros(len(table))])


def log_likelihood(margins: Array, copula: lpjax.Copula, x: np.ndarray, codes: np.ndarray) -> Array:
    """A censored value adds no density of its own: the copula's part has its probability."""
    scale, shape = margins.T
    log_survival = -shape * jnp.log1p(x / scale)
    log_densities = jnp.where(codes == 0, log_survival + jnp.log(shape / (scale + x)), 0)
    joint = copula.logpdf_from_logs(jnp.log(-jnp.expm1(log_survival)), log_survival, codes)
    return log_densities.sum() + joint.sum()


def fit_jointly(name: str, x: np.ndarray, codes: np.ndarray) -> JointFit:
    start, parameter = STARTS[name]

    def loss(z: Array) -> Array:
        copula = lpjax.with_parameters(start, {parameter: z[-1]})
        return -log_likelihood(jnp.exp(z[:-1].reshape(2, 2)), copula, x, codes) / len(x)

    margins = np.log(np.column_stack([np.median(x, axis=0), np.ones(2)]))
    z, least = minimise(loss, jnp.append(margins, lpjax.parameters(start)[parameter]), 1e-7)
    return JointFit(np.exp(z[:-1]), float(z[-1]), -len(x) * least)


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser("claims", __doc__)
    parser.add_argument("path", type=Path, help="R copula's loss as CSV, with loss, alae, censored")
    path = parser.parse_args(argv).path
    try:
        x, codes = read_claims(path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    print("| Copula | Loss: scale, shape | Expense | Estimate | Log-likelihood |")
    print("| --- " * 5 + "|")
    for name in STARTS:
        margins, estimate, loglik = fit_jointly(name, x, codes)
        both = " | ".join(f"{scale:,.0f}, {shape:.3f}" for scale, shape in margins.reshape(2, 2))
        print(f"| {name} | {both} | {estimate:.4f} | {loglik:.2f} |", flush=True)


if __name__ == "__main__":
    main()
