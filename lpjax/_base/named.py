"""The leaves of a model by name."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax

from lpjax._base.checks import as_real
from lpjax._base.interval import Interval

Tree = TypeVar("Tree")


def _names(path: Sequence[Any]) -> tuple[str, str]:
    """A leaf's own field, and its whole path."""
    field = max((i for i, key in enumerate(path) if hasattr(key, "name")), default=0)
    own, whole = (jax.tree_util.keystr(tuple(path[i:])).removeprefix(".") for i in (field, 0))
    return own, whole


def parameters(copula: Any) -> dict[str, Any]:
    """The parameters by name: that of its field, or its whole path if others share the field's.

    So two parameters called p become "first.p" and "second.p", or "tree.p" and "tree.nests[0].p".
    Those of a user's function are "params[0]" and so on.

    Examples:
        >>> copula = lpjax.OuterPowerCopula(lpjax.generators.Clayton(2.0), 1.5, dim=3)
        >>> {name: float(value) for name, value in lpjax.parameters(copula).items()}
        {'theta': 2.0, 'p': 1.5}
    """
    named = [(*_names(path), leaf) for path, leaf in jax.tree_util.tree_leaves_with_path(copula)]
    uses = collections.Counter(own for own, _, _ in named)
    return {own if uses[own] == 1 else whole: leaf for own, whole, leaf in named}


def require_known(names: Any, known: Mapping[str, Any]) -> None:
    if unknown := set(names) - known.keys():
        raise ValueError(f"{min(unknown)!r} is not one of the parameters {list(known)}")


def replace_parameters(tree: Tree, values: Mapping[str, Any]) -> Tree:
    named = parameters(tree)
    require_known(values, named)
    named |= {name: as_real(name, value) for name, value in values.items()}
    return jax.tree.structure(tree).unflatten(named.values())


def _step(key: Any) -> Any:
    return next(getattr(key, field) for field in ("name", "idx", "key") if hasattr(key, field))


def leaf_ranges(tree: Any, ranges: Any) -> list[Interval | None]:
    """The range of each leaf, from dicts and lists nested as the tree is. None if it has none."""

    def follow(path: Sequence[Any]) -> Interval | None:
        found = ranges
        for step in map(_step, path):
            if found is None or isinstance(found, Interval):
                break
            found = found.get(step) if isinstance(found, Mapping) else found[step]
        return found

    return [follow(path) for path, _ in jax.tree_util.tree_leaves_with_path(tree)]
