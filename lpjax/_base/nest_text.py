"""A tree as text, with columns from 1: `1.2(1, 1.9(2-4), 3(5, 6))`."""

import itertools
import re

from lpjax._base.nest import (
    MAX_DEPTH,
    MAX_DIM_NESTED,
    Nest,
    require_distinct,
    require_ordered,
    require_whole,
)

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
