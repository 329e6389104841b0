"""Other samplers, called through their public interfaces. All compute in float64."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmark.numpy_paper import sample_clayton

PACKAGES = ("statsmodels", "rcopula", "pyvinecopulib", "proteusllp-actuarial-library")

Draw = Callable[[int], Any]
"""From a row count to a sample, in the peer's own container."""


@dataclasses.dataclass(frozen=True)
class Peer:
    name: str
    build: Callable[[int, np.random.Generator], Draw]
    """From the dimension. It raises `ImportError` if the package is missing."""
    values: int | None = None
    """The values in a call, for a peer too slow to make as many as lpjax."""
    as_rows: Callable[[Any], np.ndarray] = np.asarray
    """For the check of the law. It is not timed."""


def statsmodels(family: str, theta: float) -> Peer:
    def build(dim: int, rng: np.random.Generator) -> Draw:
        from statsmodels.distributions.copula import api

        copula = getattr(api, f"{family}Copula")(theta, k_dim=dim)
        return lambda rows: copula.rvs(rows, rng=rng)

    return Peer("statsmodels", build)


def rcopula_model(family: str, theta: float, dim: int) -> Any:
    import rcopula

    return getattr(rcopula, f"{family}Copula")(theta, dim)


def rcopula(family: str, theta: float) -> Peer:
    def build(dim: int, rng: np.random.Generator) -> Draw:
        copula = rcopula_model(family, theta, dim)
        return lambda rows: copula.rvs(rows, random_state=rng)

    return Peer("rcopula", build)


def pyvinecopulib(family: str, *parameters: float, values: int | None = None) -> Peer:
    """A bivariate family."""

    def build(dim: int, rng: np.random.Generator) -> Draw:
        import pyvinecopulib as pv

        copula = pv.Bicop(getattr(pv.BicopFamily, family), parameters=np.array([parameters]).T)
        return lambda rows: copula.sample(rows, seeds=[int(rng.integers(2**31))])

    return Peer("pyvinecopulib", build, values)


def pal(family: str, theta: float, values: int | None = None) -> Peer:
    def build(dim: int, rng: np.random.Generator) -> Draw:
        from pal import copulas

        copula = getattr(copulas, f"{family}Copula")(theta, dim)
        return lambda rows: copula.generate(rows, rng)

    return Peer("PAL", build, values, lambda columns: np.array([c.values for c in columns]).T)


def numpy_clayton(a: float, p: float) -> Peer:
    return Peer("NumPy", lambda dim, rng: lambda rows: sample_clayton(rng, a, p, dim, rows))
