"""Build a tree from the data."""

from typing import Any

import jax
import numpy as np

from lpjax._base.checks import as_count, as_dtype, is_traced
from lpjax._base.frozen import cast
from lpjax._base.nest import MAX_DIM_NESTED, Nest
from lpjax._numerics.tree_polynomials import MAX_DIM
from lpjax.copulas import NestedCopula
from lpjax.generators import Generator
from lpjax.inference._context import own_settings
from lpjax.inference._conversion import as_numbers
from lpjax.inference._fitting import pose, used_rows
from lpjax.inference._grouping import Linked, comparisons
from lpjax.inference._ranks import given_codes
from lpjax.inference._tree_likelihood import TreeLikelihood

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
