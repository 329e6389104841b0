"""Build a tree from the data: fit its powers and merge its nests."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lpjax._backend.compiling import hastily_compiled
from lpjax._base.checks import as_count, as_dtype, is_traced
from lpjax._base.frozen import cast
from lpjax._base.nest import MAX_DIM_NESTED, Nest
from lpjax.copulas import NestedCopula
from lpjax.generators import Generator
from lpjax.inference._data import as_numbers, own_settings
from lpjax.inference._errors import Curvature, Evaluation, sandwich
from lpjax.inference._fitting import pose, used_rows
from lpjax.inference._grouping import Grouping, Linked, comparisons, least_splits, merge_into
from lpjax.inference._likelihood import compile_level, row_logs
from lpjax.inference._problem import Censoring, Problem, spans
from lpjax.inference._ranks import given_codes
from lpjax.norms._polynomials import MAX_DIM
from lpjax.norms._trees import tree_of

# Fit a tree's powers and merge its nests, with one compiled likelihood.
#
# Merged nests only share a number, and a flip only changes the data. So no step compiles again. The
# search runs on the host in float64, and its numbers are asinh of the generator's and log p.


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


MAX_COLUMNS = min(2000, MAX_DIM_NESTED)
# Up to here the likelihood judges every nest. Beyond, the taus merge some first.
_ALL_NESTS = 50
_MOST_TAU = 0.99


def start_from_taus(generator: Generator, linked: Linked, by_likelihood: bool) -> NestedCopula:
    """The tree whose powers match the taus. `by_likelihood` leaves its merging for later."""
    dim = len(linked.grouping.homes)
    later = by_likelihood and dim <= _ALL_NESTS
    leaders, taus = (np.arange(dim - 1), linked.taus) if later else linked.merged()
    powers = (1 - float(generator.tau(dim))) / (1 - np.minimum(taus, _MOST_TAU))
    # At its parent's p a nest has no tail dependence of its own, and the slope can be vast.
    ordered = linked.grouping.in_order(powers, 1.02 if by_likelihood else 1)
    return NestedCopula(generator, linked.grouping.nest(ordered, leaders)[0])


def find_tree(generator: Generator, u: Any, censored: Any = None) -> NestedCopula:
    """A nested copula whose tree suits the data, for `fit` to start from.

    Average linkage on Kendall's tau joins the columns in pairs. Then each nest that the data cannot
    tell from its parent is merged into it: by the likelihood, or by the taus if there is none.

    Args:
        generator: The family, and the start of its own parameters.
        u: Concrete pseudo-observations of shape (rows, columns). Rows with a gap are left out.
        censored: A code for each value, as for `fit`.

    Examples:
        >>> tree = lpjax.Nest(1.5, [1, lpjax.Nest(4.0, [0, 2])])
        >>> truth = lpjax.NestedCopula(lpjax.generators.Extremal(), tree)
        >>> rows = truth.sample(jax.random.key(0), 500)
        >>> found = lpjax.find_tree(lpjax.generators.Extremal(), lpjax.pseudo_observations(rows))
        >>> found.tree.nests[0].columns
        (0, 2)
    """
    if is_traced((generator, u, censored)):
        raise ValueError("find_tree needs concrete values: the tree's shape depends on them")
    shape, dtype = np.shape(as_numbers("u", u)), as_dtype(None)
    if len(shape) != 2:
        raise ValueError(f"u has the shape {shape}, not (rows, columns)")
    dim = as_count("the number of columns", shape[1], 2, MAX_COLUMNS)
    with own_settings(), jax.enable_x64(True):
        flat = cast(NestedCopula(generator, Nest(1.5, range(dim))), np.dtype(float))
        problem, method = pose(flat, u, None, (), None, given_codes(u, censored))
        rows, by_likelihood = used_rows(problem)[0], method == "likelihood" and dim <= MAX_DIM
        found = start_from_taus(flat.generator, Linked.of(comparisons(rows)), by_likelihood)
        if by_likelihood:
            complete = ~np.isnan(problem.u).any(axis=1)
            censoring = jax.tree.map(lambda codes: codes[complete].astype(float), problem.censoring)
            search = TreeLikelihood(found, rows.astype(float), censoring)
            found = search.copula(search.simplest(search.first_trial())[0])[0]
        return cast(found, dtype)
