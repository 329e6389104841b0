"""A tree of powers, as users write it."""

import collections
import itertools
import math
import operator
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._base.checks import as_real, is_traced, require_scalar
from lpjax._base.frozen import Frozen, shown, static
from lpjax._base.interval import AT_LEAST_ONE

MAX_DEPTH = 100
MAX_DIM_NESTED = 10_000
_FEW_POWERS = 32

Outline: TypeAlias = tuple["int | Outline", ...]
"""A tree without its powers."""


class Nest(Frozen):
    """A power p ≥ 1 and its members: columns, counted from 0, and nests whose p is no smaller.

    Two columns depend on each other by the p of the smallest nest that holds both.

    Examples:
        >>> tree = lpjax.Nest(1.5, [0, lpjax.Nest(3.0, [1, 2])])
        >>> tree.members
        (0, Nest(3.0, [1, 2]))
        >>> float(tree.nests[0].p), tree.columns
        (3.0, (0, 1, 2))
    """

    p: Array
    nests: tuple["Nest", ...]
    """The members that are nests."""
    outline: Outline = static()

    def __init__(self, p: ArrayLike, members: Iterable["int | Nest"]) -> None:
        listed = _as_members(members)
        self._set(
            p=as_real("p", p),
            nests=tuple(member for member in listed if isinstance(member, Nest)),
            outline=tuple(m.outline if isinstance(m, Nest) else m for m in listed),
        )
        if self.depth > MAX_DEPTH:
            raise ValueError(
                f"the tree has a depth of {self.depth} nests; the limit is {MAX_DEPTH}"
            )
        require_distinct(self.columns)
        self._check_own_powers()

    @property
    def members(self) -> tuple["int | Nest", ...]:
        """Columns and nests, as they were given."""
        nests = iter(self.nests)
        return tuple(next(nests) if isinstance(entry, tuple) else entry for entry in self.outline)

    @property
    def columns(self) -> tuple[int, ...]:
        """The columns at any depth, as they were given."""
        return tuple(columns_of(self.outline))

    @property
    def depth(self) -> int:
        """The most nests that hold one column."""
        return 1 + max((nest.depth for nest in self.nests), default=0)

    def _check_own_powers(self) -> None:
        require_scalar("p", self.p)
        AT_LEAST_ONE.require("p", self.p)
        for nest in self.nests:
            if not is_traced((self.p, nest.p)):
                require_ordered(np.asarray(self.p), np.asarray(nest.p), columns_of(nest.outline))

    def check(self) -> None:
        """Raise `ValueError` if a concrete p is out of range, say after an update."""
        for nest in self.nests:
            nest.check()
        self._check_own_powers()

    def _lines(self, room: float) -> list[str]:
        parts = [m._lines(room - 4) if isinstance(m, Nest) else [str(m)] for m in self.members]
        head = f"Nest({shown(self.p)}, ["
        line = f"{head}{', '.join(part[0] for part in parts)}])"
        if not self.nests or (len(line) <= room and all(len(part) == 1 for part in parts)):
            return [line]
        lines = [head]
        for are_columns, run in itertools.groupby(parts, lambda part: part[0].isdigit()):
            for *rest, last in [[", ".join(part[0] for part in run)]] if are_columns else run:
                lines += [f"    {text}" for text in (*rest, f"{last},")]
        return [*lines, "])"]

    def __repr__(self) -> str:
        return "\n".join(self._lines(72))


def _as_members(members: Any) -> list["int | Nest"]:
    try:
        listed = list(itertools.islice(members, MAX_DIM_NESTED + 1))
    except TypeError:
        listed = []
    if not listed:
        raise ValueError(f"members = {reprlib.repr(members)} must be a list of columns and nests")
    return [member if isinstance(member, Nest) else _as_column(member) for member in listed]


def _as_column(member: Any) -> int:
    try:
        column = -1 if isinstance(member, bool) else operator.index(member)
    except TypeError:
        column = -1
    if not 0 <= column < MAX_DIM_NESTED:
        raise ValueError(
            f"the member {reprlib.repr(member)} must be a Nest, "
            f"or a column from 0 to {MAX_DIM_NESTED - 1}"
        )
    return column


def columns_of(outline: Outline) -> Iterator[int]:
    waiting: list[Any] = [outline]
    while waiting:
        entry = waiting.pop()
        if isinstance(entry, tuple):
            waiting += reversed(entry)
        else:
            yield entry


def require_distinct(columns: Iterable[int]) -> None:
    if repeated := [column for column, uses in collections.Counter(columns).items() if uses > 1]:
        raise ValueError(f"column {repeated[0]} is repeated: each may appear only once")


def require_ordered(parent: Any, own: Any, columns: Iterable[int]) -> None:
    if own < parent:
        raise ValueError(
            f"the nest of the columns {reprlib.repr(list(columns))} has p = {own!s}, "
            f"below its parent's p = {parent!s}"
        )


def require_whole(columns: Iterable[int], first: int = 0) -> int:
    """The dimension, if the columns leave no gap from `first` on."""
    present = set(columns)
    if missing := set(range(first, max(present))) - present:
        raise ValueError(
            f"column {min(missing)} is missing: the tree needs each of {first} to {max(present)}"
        )
    if len(present) < 2:
        raise ValueError("the tree has one column, and needs at least 2")
    return len(present)


def check_tree(tree: Any, dim: int | None = None) -> int:
    """Refuse anything but a valid tree of all the columns, and return their number."""
    if not isinstance(tree, Nest):
        raise ValueError(f"tree = {reprlib.repr(tree)} must be a Nest, such as Nest(1.5, [0, 1])")
    tree.check()
    found = require_whole(tree.columns)
    if dim not in (None, found):
        raise ValueError(f"dim = {dim}, but the tree has {found} columns")
    return found


@jax.jit
def _join_unfused(blocks: list[Array]) -> Array:
    """`concatenate` in a branch, which XLA cannot fuse with what comes before or after."""
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, jnp.concatenate, lambda parts: -jnp.concatenate(parts), blocks)


class PackedNest(Frozen):
    """A tree with one leaf, for compiled code: JAX and XLA do some work for every leaf."""

    powers: Array
    outline: Outline = static()

    def check(self) -> None:
        """The tree was checked before it was packed."""


def powers_of(tree: Nest | PackedNest) -> Any:
    """Every p in one vector, each nest before its members."""
    if isinstance(tree, PackedNest):
        return tree.powers
    powers = jax.tree.leaves(tree)
    if not is_traced(powers):
        return np.array([np.asarray(p) for p in powers])
    if len(powers) <= _FEW_POWERS:
        return jnp.stack(powers)
    # Reverse mode slices the vector into scalars again, and XLA compiles a kernel for each distinct
    # slice. Blocks of √n share their slices, so n powers need 2√n kernels.
    size = math.isqrt(len(powers))
    return _join_unfused([jnp.stack(powers[at : at + size]) for at in range(0, len(powers), size)])
