"""A Cramér–von Mises test with a parametric bootstrap."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend.compiling import compiled
from lpjax._base.checks import as_count, is_traced
from lpjax._base.exporting import exportable
from lpjax._numerics.elementary import choose, or_nan
from lpjax.copulas import Copula
from lpjax.copulas._contract import FitMethod
from lpjax.inference._data import own_settings, varying_together
from lpjax.inference._data_checks import heavy_ties, is_degenerate, trends
from lpjax.inference._findings import Finding, warn_of
from lpjax.inference._fitting import solve
from lpjax.inference._problem import Problem, labels_of, pose, used_rows
from lpjax.inference._ranks import pseudo_observations, unused_codes

MAX_ROWS = 20_000


@exportable
class GoodnessOfFit(NamedTuple):
    """The result of `goodness_of_fit`."""

    statistic: Array
    pvalue: Array


def _distance(copula: Copula, u: Array) -> Array:
    def share_below(row: Array) -> Array:
        return jnp.mean(jnp.all(row[:, None] >= u.T, axis=0), dtype=u.dtype)

    empirical = lax.map(share_below, u, batch_size=max(1, 2**20 // u.size))
    return jnp.sum((empirical - copula.cdf(u)) ** 2)


@compiled(2, 3, 4)
def _test(
    key: Array, problem: Problem, method: FitMethod, replicates: int, screen: bool
) -> GoodnessOfFit:
    problem = varying_together((problem, jax.random.key_data(key)))[0]
    data = problem.u
    ordered = jnp.sort(data, axis=0)

    def one(model: Copula, index: Array) -> tuple[Copula, tuple[Array, Array]]:
        """Index 0 is the data, whose fit the later ones draw from."""
        drawn = model.sample(jax.random.fold_in(key, index), len(data), dtype=data.dtype)
        # Draws take the data's own ranks, and so its ties.
        ranked = jnp.take_along_axis(ordered, jnp.argsort(jnp.argsort(drawn, axis=0), axis=0), 0)
        u = jnp.where(index == 0, data, ranked)
        fitted = solve(problem._replace(copula=model, u=u), method, 300, screen=False)
        model = choose(index == 0, fitted.copula, model)
        return model, (
            or_nan(jnp.all(drawn == drawn), _distance(fitted.copula, u)),
            fitted.converged | ~problem.free.any(),
        )

    distances, converged = lax.scan(one, problem.copula, jnp.arange(replicates + 1))[1]
    pvalue = jnp.mean(distances >= distances[0], dtype=data.dtype)
    valid = ~is_degenerate(data, problem.weights > 0) if screen else jnp.array(True)
    return GoodnessOfFit(
        or_nan(valid, distances[0]), or_nan(valid & converged[0] & jnp.all(distances >= 0), pvalue)
    )


def goodness_of_fit(
    key: Array,
    copula: Copula,
    u: Any,
    *,
    replicates: int = 200,
    fixed: Collection[str] = (),
    warn: bool = True,
) -> GoodnessOfFit:
    """Test whether the data come from the copula's family. A small `pvalue` says that they do not.

    The statistic is Cramér and von Mises's: the sum over rows of the squared difference between
    the empirical copula and the fitted one. A parametric bootstrap fits the family again to each of
    `replicates` samples of the fit, which are given the data's ties. The smallest `pvalue` is
    1/(`replicates` + 1), and it is NaN if the fit to the data does not converge.

    The time grows with the square of the rows, of which there may be 20,000. Rows with a missing
    value are left out, or give NaN under `jit`. It refuses the data that `fit` refuses, takes
    `fixed` as `fit` does, and takes no censored values. With `warn`, heavy ties, trends and a
    `pvalue` of NaN each issue a `FitWarning`.

    Examples:
        >>> copula = lpjax.GumbelCopula(2.0, dim=2)
        >>> u = 1 - copula.sample(jax.random.key(0), 300)  # Its extremes are in the wrong corner.
        >>> test = lpjax.goodness_of_fit(jax.random.key(1), copula, u, replicates=49)
        >>> bool(test.pvalue < 0.05)
        True
    """
    replicates = as_count("replicates", replicates, 1, 100_000)
    with own_settings():
        problem, method = pose(copula, u, None, fixed, None)
        traced, labels = is_traced(problem.u), labels_of(u, copula.dim)
        rows: Any = problem.u if traced else used_rows(problem)[0]
        as_count("the number of rows in a test of fit", len(rows), 3, MAX_ROWS)
        ranks = pseudo_observations(rows).astype(rows.dtype)
        problem = problem._replace(u=ranks, weights=problem.weights[: len(rows)])
        result = _test(key, problem, method, replicates, traced)
        if warn and not traced:
            warn_of([*heavy_ties(rows, labels), *trends(rows, labels)])
            warn_of(unused_codes(u, "the test takes no codes"))
        if warn and not is_traced(result) and np.isnan(result.pvalue):
            warn_of(
                [Finding("not converged", (), "a fit did not converge, so there is no p-value")]
            )
    return result
