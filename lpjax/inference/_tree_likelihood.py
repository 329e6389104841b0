"""Fit a tree's powers and merge its nests, with one compiled likelihood.

Merged nests only share a number, and a flip only changes the data. So no step compiles again. The
search runs on the host in float64, and its numbers are asinh of the generator's and log p.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lpjax._base.compiling import hastily_compiled
from lpjax._numerics.trees import tree_of
from lpjax.copulas import NestedCopula
from lpjax.inference._errors import sandwich
from lpjax.inference._grouping import Grouping, least_splits, merge_into
from lpjax.inference._likelihood import compile_level, row_logs
from lpjax.inference._problem import Censoring, Problem, spans
from lpjax.inference._surroundings import Curvature, Evaluation

_MOST_LOG_P, _MOST_STEPS, _MOST_RESTARTS, _OUTSIDE = 9.0, 400, 2, 1e6
_NEWTON_STEPS = 6
# Numbers this near a bound, or each other, are on it. Differences take a far smaller step.
_ON_BOUND, _STEP = 1e-4, 1e-6


def _evaluation(
    template: NestedCopula, values: Array, u: Array, censoring: Censoring | None
) -> Evaluation:
    def loss(values: Array, u: Array) -> tuple[Array, Array]:
        logs = row_logs(ravel_pytree(template)[1](values), u, censoring)
        return -logs.mean(), logs

    (value, logs), (by_values, by_u) = jax.value_and_grad(loss, (0, 1), has_aux=True)(values, u)
    return Evaluation(value, by_values, logs, by_u)


class Trial(NamedTuple):
    z: np.ndarray
    """The generator's numbers, then one for each nest."""
    leaders: np.ndarray
    """For each number, the one that it shares."""
    loss: float
    converged: bool


class TreeEstimate(NamedTuple):
    """Trees in the shape of the merged copula."""

    copula: NestedCopula
    stderr: NestedCopula
    at_bound: NestedCopula
    loglik: float
    converged: bool


class TreeLikelihood:
    def __init__(self, start: NestedCopula, u: np.ndarray, censoring: Censoring | None) -> None:
        self.start, self.u, self.censoring = start, jnp.asarray(u), censoring
        level = min(compile_level(start, 2 * len(u), censoring), 1)
        self.evaluate = hastily_compiled(_evaluation, level=level)
        tree = tree_of(start.tree.outline)
        self.grouping = Grouping(tree.parents, tree.homes)
        self.values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(start)])
        self.root = len(self.values) - tree.nests
        self.parents = np.append(np.zeros(self.root, int), self.root + tree.parents)
        own = [(s.low, s.high) if s else (-np.inf, np.inf) for s in spans(start)[: self.root]]
        inside = np.arcsinh(np.reshape(own, (-1, 2))) + _STEP * np.array([1e-3, -3])
        self.bounds = np.vstack([inside, np.tile([0, _MOST_LOG_P], (tree.nests, 1))])

    def _values_at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and their slopes in z."""
        own, logs = np.split(np.clip(z, *self.bounds.T), [self.root])
        powers = self.grouping.in_order(np.exp(logs))
        return np.append(np.sinh(own), powers), np.append(np.cosh(own), powers)

    def _at(self, z: np.ndarray) -> Evaluation:
        values, slopes = self._values_at(z)
        found = jax.device_get(self.evaluate(self.start, values, self.u, self.censoring))
        return found._replace(gradient=found.gradient * slopes)

    def _gaps(self, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nests that stand, and the matrix that gives their distances from their parents."""
        nests, units = np.unique(leaders[leaders > self.root]), np.eye(len(leaders))
        return nests, units[nests] - units[leaders[self.parents[nests]]]

    def first_trial(self) -> Trial:
        z = np.append(np.arcsinh(self.values[: self.root]), np.log(self.values[self.root :]))
        return Trial(z, np.arange(len(z)), np.inf, False)

    def climb(self, trial: Trial, tolerance: float) -> Trial:
        """To the maximum, until a step gains less than `tolerance` in the log-likelihood."""
        from scipy.optimize import minimize  # Slow to import.

        free, places = np.unique(trial.leaders, return_inverse=True)
        gaps = self._gaps(trial.leaders)[1][:, free]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._at(x[places])
            if not (np.isfinite(found.loss) and np.isfinite(found.gradient).all()):
                return _OUTSIDE, np.zeros_like(x)
            return float(found.loss), np.bincount(places, found.gradient)

        ordered = [
            {"type": "ineq", "fun": lambda x: gaps @ x - _ON_BOUND / 2, "jac": lambda _: gaps}
        ] * bool(len(gaps))
        found = minimize(
            loss,
            np.clip(trial.z, *self.bounds.T)[free],
            jac=True,
            method="SLSQP",
            bounds=self.bounds[free],
            constraints=ordered,
            options={"ftol": tolerance / len(self.u), "maxiter": _MOST_STEPS},
        )
        return Trial(
            found.x[places], trial.leaders, found.fun, found.success and found.fun < _OUTSIDE
        )

    def _inside(self, trial: Trial) -> np.ndarray:
        standing = trial.leaders == np.arange(len(trial.z))
        return standing & (np.abs(trial.z[:, None] - self.bounds).min(axis=1) > _ON_BOUND)

    def _curvature(self, trial: Trial) -> Curvature:
        """In the numbers that stand, and 0 in the others."""
        here, size = self._at(trial.z), len(trial.z)
        found = Curvature(*(np.zeros((*np.shape(part), size)) for part in here[1:]))  # pyright: ignore[reportArgumentType]
        for index in np.flatnonzero(self._inside(trial)):
            there = self._at(trial.z + _STEP * (trial.leaders == index))
            for whole, ahead, behind in zip(found, there[1:], here[1:], strict=True):
                whole[..., index] = (ahead - behind) / _STEP
        hessian = np.eye(size)[trial.leaders].T @ found.hessian
        return found._replace(hessian=(hessian + hessian.T) / 2)

    def _merged(self, trial: Trial, covariance: np.ndarray) -> Trial:
        """Merge the nearest nest in turn, and move the rest as a quadratic likelihood would."""
        z, leaders = trial.z, trial.leaders
        while len((found := self._gaps(leaders))[0]):
            nests, gaps = found
            variances = np.maximum(np.sum(gaps @ covariance * gaps, axis=1), 1e-300)
            scores = np.where(gaps @ z < _ON_BOUND, -np.inf, gaps @ z / np.sqrt(variances))
            splits = least_splits(self.grouping, leaders[self.root :] - self.root)
            if not (near := scores < splits[nests - self.root]).any():
                break
            k = np.where(near, scores, np.inf).argmin()
            along = covariance @ gaps[k] / variances[k]
            z = z - along * (gaps[k] @ z)
            covariance = covariance - np.outer(along, gaps[k] @ covariance)
            leaders = merge_into(leaders, nests[k], leaders[self.parents[nests[k]]])
        return trial._replace(z=z[leaders], leaders=leaders)

    def _polished(self, trial: Trial, covariance: np.ndarray) -> Trial:
        """Newton's steps. They also judge convergence: SLSQP reports success when it is stuck."""
        z, trial = trial.z, trial._replace(loss=np.inf, converged=False)
        for _ in range(_NEWTON_STEPS):
            found = self._at(z)
            if not found.loss < trial.loss:
                break
            slopes = len(self.u) * np.bincount(trial.leaders, found.gradient, len(z))
            gain = slopes @ covariance @ slopes / 2
            trial = Trial(z, trial.leaders, float(found.loss), bool(gain < 0.01))
            z = np.clip(z - (covariance @ slopes)[trial.leaders], *self.bounds.T)
            if gain < 1e-6:
                break
        return trial

    def simplest(self, trial: Trial) -> tuple[Trial, Curvature]:
        """The maximum once every nest stands clear of its parent, and the curvature there."""
        restarts = 0
        while True:
            trial = self._merged(
                self.climb(trial, 1e-5 if restarts else 1e-3), np.zeros((len(trial.z),) * 2)
            )
            curvature, inside = self._curvature(trial), self._inside(trial)
            hessian = np.asarray(curvature.hessian)[np.ix_(inside, inside)]
            if not (np.isfinite(hessian).all() and np.all(np.linalg.eigvalsh(hessian) > 0)):
                return trial._replace(converged=False), curvature
            covariance = np.zeros((len(trial.z),) * 2)
            covariance[np.ix_(inside, inside)] = np.linalg.inv(hessian) / len(self.u)
            trial = self._polished(trial, covariance)
            if not trial.converged and (restarts := restarts + 1) <= _MOST_RESTARTS:
                continue
            merged = self._merged(trial, covariance)
            if np.array_equal(merged.leaders, trial.leaders):
                return trial, curvature
            trial = merged

    def copula(self, trial: Trial) -> tuple[NestedCopula, np.ndarray]:
        """With its merged nests gone. Also, for each of its numbers, the place in z."""
        own, powers = np.split(self._values_at(trial.z)[0], [self.root])
        nest, order = self.grouping.nest(powers, trial.leaders[self.root :] - self.root)
        generator = _filled(self.start.generator, own)
        return NestedCopula(generator, nest), np.append(
            np.arange(self.root), self.root + np.array(order)
        )

    def estimate(self, trial: Trial, curvature: Curvature) -> TreeEstimate:
        (copula, places), inside = self.copula(trial), self._inside(trial)
        problem = Problem(None, self.u, jnp.ones(len(self.u)), inside, self.censoring)  # pyright: ignore[reportArgumentType]
        variances = np.asarray(hastily_compiled(sandwich)(curvature, problem, inside)).diagonal()
        stderr = np.sqrt(variances) * self._values_at(trial.z)[1]
        stderr = np.where(inside & trial.converged, stderr, np.nan)
        in_shape = functools.partial(_filled, copula)
        loglik = -trial.loss * len(self.u)
        return TreeEstimate(
            copula, in_shape(stderr[places]), in_shape(~inside[places]), loglik, trial.converged
        )


def _filled(template: Any, vector: np.ndarray) -> Any:
    leaves, structure = jax.tree.flatten(template)
    parts = np.split(vector, np.cumsum([leaf.size for leaf in leaves], dtype=int))
    return structure.unflatten(
        jax.device_put(part.reshape(leaf.shape)) for part, leaf in zip(parts, leaves, strict=False)
    )
