"""A batch is a pytree whose leaves have leading axes, which broadcast together.

After those a leaf may have axes of its own, as a vector of weights does.
"""

from collections.abc import Iterator
from itertools import starmap
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import is_traced
from lpjax._base.frozen import Frozen, parameters

Tree = TypeVar("Tree")


def parts_of(tree: Any) -> list[tuple[Any, Any]]:
    """The path and the value of each leaf, and of each object inside that knows its own leaves."""
    return jax.tree_util.tree_leaves_with_path(
        tree, lambda node: isinstance(node, Frozen) and node is not tree
    )


def own_axes(tree: Any) -> list[int]:
    """For each leaf, how many of its last axes belong to one member."""
    stated, found = iter(getattr(tree, "_own_axes", ())), []
    for _, part in parts_of(tree):
        found += own_axes(part) if isinstance(part, Frozen) else [next(stated, 0)]
    return found


def leading_shapes(tree: Any, own: list[int]) -> list[tuple[int, ...]]:
    """Each leaf's shape without its own axes."""
    shapes = zip(map(np.shape, jax.tree.leaves(tree)), own, strict=True)
    return [shape[: max(len(shape) - count, 0)] for shape, count in shapes]


def batch_shape_of(tree: Any, own: list[int] | None = None) -> tuple[int, ...]:
    if not any(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(tree)):
        return ()
    shapes = leading_shapes(tree, own_axes(tree) if own is None else own)
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        named = {shape: name for name, shape in zip(parameters(tree), shapes, strict=False)}
        listed = ", ".join(f"{name} has {shape}" for shape, name in named.items() if shape)
        raise ValueError(f"the shapes of the parameters do not broadcast: {listed}") from None


def require_single(tree: Any, purpose: str) -> None:
    if shape := batch_shape_of(tree):
        raise ValueError(
            f"{purpose} takes one copula, not a batch of shape {shape}: "
            f"pick a member, as in copula[{', '.join('0' * len(shape))}]"
        )


def _with_own_shapes(tree: Any, own: list[int] | None = None) -> Iterator[tuple[Any, tuple]]:
    for leaf, count in zip(jax.tree.leaves(tree), own or own_axes(tree), strict=True):
        yield leaf, np.shape(leaf)[np.ndim(leaf) - count :]


def broadcast(tree: Tree) -> Tree:
    """The tree with the whole batch shape in front of every leaf."""
    if not (shape := batch_shape_of(tree)):
        return tree
    return jax.tree.structure(tree).unflatten(
        (jnp if isinstance(leaf, jax.Array) else np).broadcast_to(leaf, shape + own)
        for leaf, own in _with_own_shapes(tree)
    )


def members_at(tree: Tree, index: Any) -> Tree:
    """Index the batch's axes, as NumPy would an array of members. A traced miss gives NaN."""
    if not (shape := batch_shape_of(tree)):
        raise TypeError(f"this {type(tree).__name__} is not a batch, and takes no index")
    index = index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
    if not is_traced(index):
        np.broadcast_to(False, shape)[index]  # JAX would not raise past an end.

    def pick(leaf: Any, own: tuple[int, ...]) -> Any:
        whole = index + (slice(None),) * len(own)
        return jnp.asarray(leaf).at[whole].get(mode="fill") if is_traced(index) else leaf[whole]

    return jax.tree.structure(tree).unflatten(starmap(pick, _with_own_shapes(broadcast(tree))))


def like_a_member(tree: Tree, own: list[int] | None = None) -> Tree:
    """Ones in the shapes of a member, for questions that no value affects."""
    return jax.tree.structure(tree).unflatten(
        np.ones(shape, jnp.result_type(leaf)) for leaf, shape in _with_own_shapes(tree, own)
    )
