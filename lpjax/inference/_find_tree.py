"""Build a tree from the data: fit its powers and merge its nests, with one compiled likelihood.

Merged nests only share a number, and a flip only changes the data, so no step compiles again. The
search runs on the host in float64. Its numbers z are asinh of the generator's values, and log p.

It uses SciPy's SLSQP, which keeps each log p above its parent's by a linear constraint. The L-BFGS
of `fit` keeps that order through a map whose derivative is 0 where the two meet, which is the very
place at which a nest must be tested for merging.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from lpjax._backend.compiling import compiled
from lpjax._base.checks import as_count, as_dtype, is_traced
from lpjax._base.frozen import cast
from lpjax._base.nest import MAX_DIM_NESTED, Nest
from lpjax.copulas import NestedCopula
from lpjax.generators import Generator
from lpjax.inference._data import as_numbers, own_settings
from lpjax.inference._grouping import Grouping, Linkage, comparisons, least_splits, merge_into
from lpjax.inference._likelihood import likelihood_level, row_logs, sandwich
from lpjax.inference._optimiser import Derivatives, Evaluation, finite_difference_hessian, newton
from lpjax.inference._problem import Censoring, pose, shaped_like, spans, used_rows
from lpjax.inference._ranks import given_codes
from lpjax.norms._polynomials import MAX_DIM
from lpjax.norms._trees import tree_of

MAX_COLUMNS = min(2000, MAX_DIM_NESTED)
# Up to so many columns the likelihood judges every nest. Beyond, the taus merge some first.
_ALL_NESTS = 50
_MOST_TAU, _MOST_LOG_P = 0.99, 9.0
_MOST_STEPS, _NEWTON_STEPS, _MOST_RESTARTS = 400, 6, 2
# The loss that SLSQP is given outside the support.
_OUTSIDE = 1e6
# Numbers this near a bound, or their parent's, are on it. Finite differences take a smaller step.
_ON_BOUND = 1e-4
# How far the generator's numbers keep inside the two ends of their ranges.
_MARGINS = np.array([1e-9, -3e-6])


@compiled(level=lambda tree, _, u, censoring: min(likelihood_level(tree, 2 * len(u), censoring), 1))
def _evaluation(
    template: NestedCopula, values: Any, u: Array, censoring: Censoring | None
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
    """For each number, the place of the one that it has merged into, or else its own."""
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
    """The likelihood of a binary tree, and of every tree that merging its nests gives."""

    def __init__(self, start: NestedCopula, u: np.ndarray, censoring: Censoring | None) -> None:
        self.start, self.u, self.censoring = start, jnp.asarray(u), censoring
        tree = tree_of(start.tree.outline)
        self.grouping = Grouping(tree.parents, tree.homes)
        self.values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(start)])
        self.root = len(self.values) - tree.nests
        self.parents = np.append(np.zeros(self.root, int), self.root + tree.parents)
        own = [(s.low, s.high) if s else (-np.inf, np.inf) for s in spans(start)[: self.root]]
        inside = np.arcsinh(np.reshape(own, (-1, 2))) + _MARGINS
        self.bounds = np.vstack([inside, np.tile([0, _MOST_LOG_P], (tree.nests, 1))])

    def _values_at(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and their derivatives in z."""
        own, logs = np.split(np.clip(z, *self.bounds.T), [self.root])
        powers = self.grouping.in_order(np.exp(logs))
        return np.append(np.sinh(own), powers), np.append(np.cosh(own), powers)

    def _at(self, z: np.ndarray) -> Evaluation:
        values, by_z = self._values_at(z)
        found = jax.device_get(_evaluation(self.start, values, self.u, self.censoring))
        return found._replace(gradient=found.gradient * by_z)

    def _contrasts(self, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standing nests, and the matrix that takes z to their log p less their parents'."""
        nests, units = np.unique(leaders[leaders > self.root]), np.eye(len(leaders))
        return nests, units[nests] - units[leaders[self.parents[nests]]]

    def first_trial(self) -> Trial:
        z = np.append(np.arcsinh(self.values[: self.root]), np.log(self.values[self.root :]))
        return Trial(z, np.arange(len(z)), np.inf, False)

    def maximise(self, trial: Trial, tolerance: float) -> Trial:
        """SLSQP, until a step gains less than `tolerance` in the log-likelihood."""
        from scipy.optimize import minimize  # Slow to import.

        free, places = np.unique(trial.leaders, return_inverse=True)
        contrasts = self._contrasts(trial.leaders)[1][:, free]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._at(x[places])
            if not (np.isfinite(found.loss) and np.isfinite(found.gradient).all()):
                return _OUTSIDE, np.zeros_like(x)
            return float(found.loss), np.bincount(places, found.gradient)

        ordered = [
            {
                "type": "ineq",
                "fun": lambda x: contrasts @ x - _ON_BOUND / 2,
                "jac": lambda _: contrasts,
            }
        ] * bool(len(contrasts))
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

    def _members(self, trial: Trial) -> np.ndarray:
        """Row i marks the numbers that move with the number i."""
        return np.eye(len(trial.z))[trial.leaders].T

    def _derivatives(self, trial: Trial) -> Derivatives:
        """In the standing numbers that are off their bounds, and 0 in the others."""
        z, members = trial.z, self._members(trial)
        directions = members * self._inside(trial)[:, None]
        found, _ = finite_difference_hessian(
            self._at, z, self._at(z), directions, np.zeros_like(z), central=False
        )
        hessian = members @ found.hessian
        return found._replace(hessian=(hessian + hessian.T) / 2)

    def _merged(self, trial: Trial, covariance: np.ndarray) -> Trial:
        """Merge the nests that fail a Wald test, and move the rest as a quadratic loss would."""
        z, leaders = trial.z, trial.leaders
        while len((found := self._contrasts(leaders))[0]):
            nests, contrasts = found
            variances = np.maximum(np.sum(contrasts @ covariance * contrasts, axis=1), 1e-300)
            scores = np.where(
                contrasts @ z < _ON_BOUND, -np.inf, contrasts @ z / np.sqrt(variances)
            )
            splits = least_splits(self.grouping, leaders[self.root :] - self.root)
            if not (near := scores < splits[nests - self.root]).any():
                break
            k = np.where(near, scores, np.inf).argmin()
            along = covariance @ contrasts[k] / variances[k]
            z = z - along * (contrasts[k] @ z)
            covariance = covariance - np.outer(along, contrasts[k] @ covariance)
            leaders = merge_into(leaders, nests[k], leaders[self.parents[nests[k]]])
        return trial._replace(z=z[leaders], leaders=leaders)

    def _polished(self, trial: Trial, covariance: np.ndarray) -> Trial:
        """Newton's steps. They also judge convergence: SLSQP reports success when it is stuck."""

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            found = self._at(z)
            return float(found.loss), np.asarray(found.gradient)

        rows, members = len(self.u), self._members(trial)
        inverse = rows * members.T @ covariance @ members
        z, least, remaining = newton(loss, trial.z, inverse, 1e-6 / rows, _NEWTON_STEPS)
        return Trial(np.clip(z, *self.bounds.T), trial.leaders, least, rows * remaining < 0.01)

    def simplest(self, trial: Trial) -> tuple[Trial, Derivatives]:
        """The maximum once every nest left differs from its parent, and the derivatives there."""
        restarts = 0
        while True:
            trial = self._merged(
                self.maximise(trial, 1e-5 if restarts else 1e-3), np.zeros((len(trial.z),) * 2)
            )
            derivatives, inside = self._derivatives(trial), self._inside(trial)
            hessian = np.asarray(derivatives.hessian)[np.ix_(inside, inside)]
            if not (np.isfinite(hessian).all() and np.all(np.linalg.eigvalsh(hessian) > 0)):
                return trial._replace(converged=False), derivatives
            covariance = np.zeros((len(trial.z),) * 2)
            covariance[np.ix_(inside, inside)] = np.linalg.inv(hessian) / len(self.u)
            trial = self._polished(trial, covariance)
            if not trial.converged and (restarts := restarts + 1) <= _MOST_RESTARTS:
                continue
            merged = self._merged(trial, covariance)
            if np.array_equal(merged.leaders, trial.leaders):
                return trial, derivatives
            trial = merged

    def copula(self, trial: Trial) -> tuple[NestedCopula, np.ndarray]:
        """With its merged nests gone. Also, for each of its numbers, the place in z."""
        own, powers = np.split(self._values_at(trial.z)[0], [self.root])
        nest, order = self.grouping.nest(powers, trial.leaders[self.root :] - self.root)
        generator = jax.device_put(shaped_like(self.start.generator, own))
        return NestedCopula(generator, nest), np.append(
            np.arange(self.root), self.root + np.array(order)
        )

    def estimate(self, trial: Trial, derivatives: Derivatives) -> TreeEstimate:
        (copula, places), inside = self.copula(trial), self._inside(trial)
        weights: Any = np.ones(len(self.u))
        covariance = np.asarray(sandwich(derivatives, inside, self.u, weights, self.censoring))
        stderr = np.sqrt(covariance.diagonal()) * self._values_at(trial.z)[1]
        stderr = np.where(inside & trial.converged, stderr, np.nan)
        errors, at_bound = (
            jax.device_put(shaped_like(copula, vector[places])) for vector in (stderr, ~inside)
        )
        return TreeEstimate(copula, errors, at_bound, -trial.loss * len(self.u), trial.converged)


def start_from_taus(generator: Generator, linkage: Linkage, by_likelihood: bool) -> NestedCopula:
    """The tree whose powers match the taus. `by_likelihood` leaves its merging for later."""
    dim = len(linkage.grouping.homes)
    later = by_likelihood and dim <= _ALL_NESTS
    leaders, taus = (np.arange(dim - 1), linkage.taus) if later else linkage.merged()
    powers = (1 - float(generator.tau(dim))) / (1 - np.minimum(taus, _MOST_TAU))
    # At its parent's p a nest has no tail dependence of its own, and its derivative can be vast.
    ordered = linkage.grouping.in_order(powers, 1.02 if by_likelihood else 1)
    return NestedCopula(generator, linkage.grouping.nest(ordered, leaders)[0])


def find_tree(generator: Generator, u: Any, censored: Any = None) -> NestedCopula:
    """A nested copula whose tree suits the data, for `fit` to start from.

    Average linkage on Kendall's tau joins the columns in pairs. Then the nest that lies nearest to
    its parent is merged into it, until each one differs clearly. That takes 2.7 standard errors if
    the two have three members together and 3.7 if fifteen, since a nest is the best of many
    candidates. The likelihood is the judge. The taus are for a law with no density, and beyond 50
    columns they merge first. It takes up to 2,000 columns, and refuses the data that `fit` refuses.

    Args:
        generator: The family, and the start of its own parameters.
        u: Concrete pseudo-observations of shape (rows, columns). Incomplete rows are left out.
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
        found = start_from_taus(flat.generator, Linkage.of(comparisons(rows)), by_likelihood)
        if by_likelihood:
            complete = ~np.isnan(problem.u).any(axis=1)
            censoring = jax.tree.map(lambda codes: codes[complete].astype(float), problem.censoring)
            search = TreeLikelihood(found, rows.astype(float), censoring)
            found = search.copula(search.simplest(search.first_trial())[0])[0]
        return cast(found, dtype)
