"""Where the mean of a pathwise derivative would be wrong, so that it must be NaN or an error."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpjax._backend import loops
from lpjax._backend.primitives import batched_like
from lpjax._backend.tuning import default_tuning
from lpjax._base.frozen import leaf_ranges
from lpjax._base.interval import Interval
from lpjax._numerics.derivatives import float_leaves
from lpjax._numerics.elementary import choose
from lpjax.generators import Generator
from lpjax.gradients._implicit import ImplicitRule
from lpjax.norms._trees import Tree
from lpjax.sampling._flat import Survival

# As a parameter moves, probability flows past each ρ at the rate |∂S|. These are the limits on the
# share of that flow, over all log ρ, that passes where draws are rare. The law of ρ has such places
# far to the left, and between the peaks of a discrete frailty. Each pair is a
# probability for one unit of the logit of a quantile, and the share allowed below it: first of
# the flow itself, then of the flow weighted by how far it moves a coordinate of the copula.
_RARE, _ALLOWED = (1e-6, 1e-4), (0.02, 0.006)
_GRID_POINTS, _GRID_REACH = 256, 15
_CELLS_AN_OCTAVE = 16


def for_every_number(flag: Any, model: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(flag, leaf.shape), model)


def placeholder(moved: Any, like: Array) -> Array:
    """Stands for a path where there is none. It hands a NaN on, to and from every parameter."""
    return like * sum(jnp.sum(leaf) for leaf in jax.tree.leaves(moved))


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "lpjax gives first derivatives through a sample or a loss distribution, not second ones: "
        "they would be biased. "
        "Take differences of gradients, or use cdf and logpdf, which have second derivatives"
    )


@jax.custom_batching.custom_vmap
def first_order_only(tree: Any) -> Any:
    """The identity, placed inside a derivative rule that must not be differentiated again.

    Reverse mode through `scan` drops a bare `custom_jvp`, but leaves one inside `custom_vmap`.
    """
    return _without_derivative(tree)


first_order_only.def_vmap(lambda size, batched, tree: (first_order_only(tree), batched[0]))


def _as_they_are(leaves: list[Array]) -> list[Array]:
    return [batched_like(leaf, leaf) for leaf in leaves]


_once = jax.custom_jvp(_as_they_are)
_once.defjvp(lambda x, dx: (_as_they_are(first_order_only(*x)), dx[0]), symbolic_zeros=True)


def once_differentiable(tree: Any) -> Any:
    """The identity. A second derivative through it is refused."""
    leaves, structure = jax.tree.flatten(tree)
    places = [at for at, leaf in enumerate(leaves) if float_leaves(leaf)]
    found = dict(zip(places, _once([leaves[at] for at in places]), strict=True))
    return structure.unflatten(found.get(at, leaf) for at, leaf in enumerate(leaves))


def level_powers(tree: Tree, written: Array) -> Array:
    """Where a nest has its parent's p, neither of the two has a pathwise derivative."""
    powers = tree.powers(written)
    level = powers.own <= powers.parent
    both = level.at[tree.parents[1:]].max(level[1:])
    return jnp.zeros(len(written), bool).at[tree.kept].set(both)


def of_implicit_rule(model: Survival, dim: int, order: int) -> Survival:
    """For each number in the model, whether the mean of the implicit derivatives would be wrong."""
    generator, plain = model.generator, model.p == 1
    # At p = 1 an atom holds all the mass, and mass that leaves it follows no path.
    on_atom = plain & generator.has_atom(dim) & (order == dim)
    broken = on_atom | jnp.logical_not(generator.has_paths(dim))
    unseen = _unseen_if(dim, order, model.p.dtype)(plain, generator)
    # Below the least R, p = 1 has no draws that could stand for the new mass.
    unseen = unseen._replace(p=unseen.p | (plain & (not generator.reaches_zero)))
    return jax.tree.map(lambda flag: flag | broken, unseen)


def _cell(value: Array, span: Interval | None) -> list[Array]:
    """Numbers that are equal for parameters so close that one verdict serves them all."""
    if span is None or not span.is_fixed:
        return [value]
    marks = [0, *[span.low] * span.has_low, *[span.high] * span.has_high]
    distances = jnp.stack([jnp.abs(value - mark) for mark in marks])
    steps = jnp.floor(_CELLS_AN_OCTAVE * jnp.log2(distances.min(axis=0)))
    return [steps, jnp.argmin(distances, axis=0), value > 0]


def _unseen_if(dim: int, order: int, dtype: np.dtype) -> Callable[[Array, Generator], Survival]:
    """`_flow_is_unseen` where it is wanted. It costs hundreds of rows, so members share it."""

    @jax.custom_batching.custom_vmap
    def unseen(wanted: Array, generator: Generator) -> Survival:
        rule = ImplicitRule.at_one(dim, order, dtype)
        model = Survival(generator, rule.p)
        return loops.cond(
            wanted, lambda: _flow_is_unseen(rule, model), lambda: for_every_number(False, model)
        )

    @unseen.def_vmap
    def of_members(size: int, batched: Any, *inputs: Any) -> tuple[Survival, Survival]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        wanted, generators = jax.tree.map(spread, inputs, tuple(batched))
        spans, places = leaf_ranges(generators, generators.ranges(dim)), jnp.arange(size)

        def is_close(member: Generator, to: Generator) -> Array:
            pairs = (map(_cell, jax.tree.leaves(one), spans) for one in (member, to))
            equal = jax.tree.map(lambda a, b: jnp.all(a == b), *map(list, pairs))
            return functools.reduce(jnp.logical_and, jax.tree.leaves(equal), jnp.array(True))

        def settle(state: tuple[Array, Survival]) -> tuple[Array, Survival]:
            pending, found = state
            first = places == jnp.min(jnp.where(pending, places, size))
            # A sum, since an index cannot reach into members that are split among devices.
            chosen = jax.tree.map(lambda leaf: jnp.where(first, leaf.T, 0).sum(-1).T, generators)
            close = jax.vmap(is_close, (0, None), axis_size=size)(generators, chosen)
            settled, verdict = pending & (first | close), unseen(pending.any(), chosen)
            return pending & ~settled, jax.vmap(choose, (0, None, 0))(settled, verdict, found)

        def blank(wanted: Array, generator: Generator) -> Survival:
            return for_every_number(wanted & False, Survival(generator, wanted))

        state = (wanted, jax.vmap(blank)(wanted, generators))
        found = loops.while_loop(lambda state: loops.any_left(state[0]), settle, state)[1]
        return found, jax.tree.map(lambda _: True, found)

    return unseen


def _flow_is_unseen(rule: ImplicitRule, model: Survival) -> Survival:
    """For each number in the model, whether much of its ∂S passes where no draw lands."""
    # At p = 1, ρ is about d times a coordinate, so these follow its quantiles.
    logits, step = np.linspace(-_GRID_REACH, _GRID_REACH, _GRID_POINTS, retstep=True)
    levels = jnp.asarray(1 / (1 + np.exp(logits)), model.p.dtype)
    log_x = model.generator.log_inverse(levels, rule.dim)
    widths = jnp.abs(jnp.asarray(jnp.gradient(log_x, float(step))))

    def flows(points: tuple[Array, Array, Array]) -> Survival:
        log_rho, width, level = points

        def survival(generator: Generator) -> tuple[Array, list[Array]]:
            moving, *rest = rule.flows(generator, log_rho)
            return moving, rest

        if jax.tree.leaves(model.generator):
            by_own, (by_p, density) = jax.jacfwd(survival, has_aux=True)(model.generator)
        else:
            by_own, (by_p, density) = model.generator, survival(model.generator)[1]
        derivatives = Survival(by_own, by_p)
        whole = jnp.stack([width, level * (1 - level)])
        rare = density * width < np.array(_RARE, width.dtype)[:, None]
        excess = jnp.where(rare, whole, 0) - np.array(_ALLOWED, width.dtype)[:, None] * whole
        total = functools.partial(jnp.tensordot, excess, axes=1, precision="highest")
        return jax.tree.map(lambda derivative: total(jnp.abs(derivative)), derivatives)

    cost = model.generator.term_cost(rule.dim) * sum(x.size for x in jax.tree.leaves(model))
    batch = math.gcd(_GRID_POINTS, 1 << (default_tuning().block // cost).bit_length())
    points = (log_x + math.log(rule.dim), widths, levels)
    excesses = lax.map(flows, tuple(part.reshape(-1, batch) for part in points))
    return jax.tree.map(lambda excess: ~jnp.all(excess.sum(axis=0) <= 0, axis=0), excesses)
