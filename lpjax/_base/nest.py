"""A tree of powers as users write it: in Python, and as text."""

import collections
import itertools
import math
import operator
import re
import reprlib
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpjax._base.batches import batch_shape_of
from lpjax._base.checks import as_real, is_traced
from lpjax._base.frozen import Frozen, shown, static
from lpjax._base.interval import AT_LEAST_ONE, first_failure, is_known

MAX_DEPTH = 100
MAX_DIM_NESTED = 10_000
_FEW_POWERS = 32

Outline: TypeAlias = tuple["int | Outline", ...]
"""A tree without its powers."""


class Nest(Frozen):
    """A power p ≥ 1 and its members: columns, counted from 0, and nests whose p is no smaller.

    Two columns depend on each other by the p of the smallest nest that holds both. A whole
    tree has each column from 0 to d - 1 once, in any order. It takes up to 10,000 columns, and is
    up to 100 nests deep. A tree that breaks a rule is refused, with the nest or the column named.

    Each p is a leaf of its own, and JAX does some work for every leaf. For a gradient in thousands
    of powers, keep them in one array, split it with `jnp.unstack`, and use `jit`.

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
        AT_LEAST_ONE.require("p", self.p)
        for nest in self.nests:
            batch_shape_of({"parent": self.p, "nest": nest.p}, [0, 0])
            if is_known(self.p) and is_known(nest.p):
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
    if (below := np.asarray(own < parent)).any():
        place, (parent, own) = first_failure(~below, parent, own)
        raise ValueError(
            f"the nest of the columns {reprlib.repr(list(columns))} has p{place} = {own!s}, "
            f"below its parent's p = {parent!s}"
        )


def require_whole(columns: Iterable[int], first: int = 0) -> int:
    """The dimension, if no column is missing from `first` on."""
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

    _own_axes: ClassVar[tuple[int, ...]] = (1,)

    powers: Array
    outline: Outline = static()

    def check(self) -> None:
        """The tree was checked before it was packed."""


def powers_of(tree: Nest | PackedNest) -> Any:
    """Every p in one vector, each nest before its members. A batch's axes come first."""
    if isinstance(tree, PackedNest):
        return tree.powers
    powers = jax.tree.leaves(tree)
    if batch_shape_of(powers):
        return jnp.stack(jnp.broadcast_arrays(*powers), axis=-1)
    if not is_traced(powers):
        return np.array([np.asarray(p) for p in powers])
    if len(powers) <= _FEW_POWERS:
        return jnp.stack(powers)
    # Reverse mode slices the vector into scalars again, and XLA compiles a kernel for each distinct
    # slice. Blocks of √n share their slices, so n powers need 2√n kernels.
    size = math.isqrt(len(powers))
    return _join_unfused([jnp.stack(powers[at : at + size]) for at in range(0, len(powers), size)])


_OPENING = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\(", re.ASCII)
_RANGE = re.compile(r"\s*(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?", re.ASCII)
_COMMA = re.compile(r"\s*,")
_AFTER_MEMBER = re.compile(r"\s*([,)])")


def _expected(what: str, text: str, at: int) -> ValueError:
    rest = text[at:].lstrip()
    place = f"character {len(text) - len(rest) + 1}, {rest[:12]!r}" if rest else "the end"
    return ValueError(f"expected {what} at {place}")


def _read_range(text: str, at: int, what: str, last: int) -> tuple[range, int]:
    if not (found := _RANGE.match(text, at)):
        raise _expected(what, text, at)
    low, high = int(found[1]), int(found[2] or found[1])
    if not 1 <= low <= high <= last:
        raise ValueError(
            f"{found[0].strip()!r}: columns count from 1 to {last}, and a range must rise"
        )
    return range(low - 1, high), found.end()


def _from_one(nest: Nest) -> list[int]:
    return [column + 1 for column in nest.columns]


def _read_nest(text: str, at: int, depth: int) -> tuple[Nest, int]:
    """The checks run here first, so that their messages count from 1."""
    if not (opening := _OPENING.match(text, at)):
        raise _expected("a power and a bracket, such as 1.5(1-3),", text, at)
    if depth > MAX_DEPTH:
        raise ValueError(f"the tree passes a depth of {MAX_DEPTH} nests, which is the limit")
    p, at, members, columns = float(opening[1]), opening.end(), [], []
    while True:
        if _OPENING.match(text, at):
            nest, at = _read_nest(text, at, depth + 1)
            require_ordered(nest.p.dtype.type(p), nest.p.dtype.type(nest.p), _from_one(nest))
            members.append(nest)
            columns += _from_one(nest)
        else:
            span, at = _read_range(text, at, "a column, a range or a nest", MAX_DIM_NESTED)
            members += span
            columns += [column + 1 for column in span]
        if not (sign := _AFTER_MEMBER.match(text, at)):
            raise _expected("a comma or a closing bracket", text, at)
        at = sign.end()
        if sign[1] == ")" or len(columns) > MAX_DIM_NESTED:
            require_distinct(columns)
            return Nest(p, members), at


def parse_tree(text: str) -> Nest:
    tree, at = _read_nest(text, 0, 1)
    if text[at:].strip():
        raise _expected("nothing more", text, at)
    require_whole(_from_one(tree), first=1)
    return tree


def parse_columns(text: str, dim: int) -> list[int]:
    """Columns and ranges between commas, such as `1, 3-5`."""
    columns, at = [], 0
    while True:
        span, at = _read_range(text, at, "a column or a range", dim)
        columns += span
        require_distinct(column + 1 for column in columns)
        if not text[at:].strip():
            return columns
        if not (comma := _COMMA.match(text, at)):
            raise _expected("a comma", text, at)
        at = comma.end()


def columns_as_text(columns: list[int]) -> str:
    runs = itertools.groupby(enumerate(columns), lambda pair: pair[1] - pair[0])
    spans = ([column + 1 for _, column in run] for _, run in runs)
    return ", ".join(f"{s[0]}-{s[-1]}" if len(s) > 2 else ", ".join(map(str, s)) for s in spans)


def tree_as_text(nest: Nest) -> str:
    parts = [
        ", ".join(map(tree_as_text, run)) if are_nests else columns_as_text(list(run))  # pyright: ignore[reportArgumentType]
        for are_nests, run in itertools.groupby(nest.members, lambda m: isinstance(m, Nest))
    ]
    return f"{float(nest.p)!r}({', '.join(parts)})"
