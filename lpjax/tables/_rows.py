"""Build a table from the rows of a text file or a sheet."""

import itertools
import re
from collections import deque
from collections.abc import Iterator

import numpy as np

from lpjax._base.messages import option
from lpjax.tables import _table as limits
from lpjax.tables._cells import gap_spellings, is_blank
from lpjax.tables._header import find_layout
from lpjax.tables._numbers import ColumnParser
from lpjax.tables._table import INDEX, RawTable, Row, Settings, TableError, shown

BLOCK_CELLS = 20_000
_IS_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE).fullmatch
# Alone, these could be names.
_IS_STATISTIC = re.compile(
    r"(m(in|ax)(imum)?|median|count|n|sd|st(d|dev)):?", re.IGNORECASE
).fullmatch
_MOST_SUMMARIES = 10


def table_from_rows(
    rows: Iterator[Row], settings: Settings, unit: str, length: int, comma_separated: bool = False
) -> RawTable:
    """`rows` has no blank row, and about `length` rows."""
    head = list(itertools.islice(rows, limits.HEAD_ROWS))
    if not head:
        raise TableError("there is no table in it")
    gaps = gap_spellings(settings.na)
    headings, width, top, start = find_layout(head, settings.header_line, gaps, unit)
    limits.check_shape(length - limits.HEAD_ROWS, width)
    notices = []
    if top:
        notices.append(f"skipped the text above {unit} {head[top][0]}")
    if headings is None:
        notices.append(f"found no header: the columns are named x1 to x{width}")
    elif start > top + 1:
        first, last = head[top + 1], head[start - 1]
        place = f"{unit} {first[0]}" if first is last else f"{unit}s {first[0]} to {last[0]}"
        notices.append(f"skipped {place} under the header: {shown(' | '.join(map(str, first[1])))}")
    names = [name or f"x{j}" for j, name in enumerate(headings or [""] * width, 1)]
    parsers = [ColumnParser(name, gaps, unit) for name in names]

    body = itertools.chain(head[start:], rows)
    body = _without_summary(body, unit, notices)
    body = _of_width(body, width, settings.skip_ragged, unit, notices)
    places, count = [np.empty(0, int)], 0
    while block := list(itertools.islice(body, max(200, BLOCK_CELLS // width))):
        count += len(block)
        limits.check_shape(count, width)
        lines, cells = zip(*block, strict=True)
        places.append(np.array(lines))
        for parser, column in zip(parsers, zip(*cells, strict=True), strict=True):
            parser.add(lines, column)

    marks = {mark for parser in parsers if not parser.is_text() for mark in parser.marks()}
    columns = [parser.finish(settings.decimal, marks, comma_separated) for parser in parsers]
    if headings and not headings[0]:
        columns[0].holds = INDEX
    return RawTable(columns, np.concatenate(places), unit, notices)


def _label(row: Row) -> str:
    return next(str(cell).strip() for cell in row[1] if not is_blank([cell]))


def _without_summary(rows: Iterator[Row], unit: str, notices: list[str]) -> Iterator[Row]:
    """Drop the last rows if they hold totals, which would pass for the largest observations."""
    last = deque(itertools.islice(rows, _MOST_SUMMARIES))
    for row in rows:
        yield last.popleft()
        last.append(row)
    summary: list[Row] = []
    while last and (_IS_SUMMARY(_label(last[-1])) or _IS_STATISTIC(_label(last[-1]))):
        summary.insert(0, last.pop())
    yield from last
    if any(_IS_SUMMARY(_label(row)) for row in summary):
        for row in summary:
            notices.append(f"left out {unit} {row[0]}, a summary headed {shown(_label(row))}")
    else:
        yield from summary


def _of_width(
    rows: Iterator[Row], width: int, skip: bool, unit: str, notices: list[str]
) -> Iterator[Row]:
    skipped = []
    for line, cells in rows:
        if len(cells) == width:
            yield line, cells
        elif len(cells) > width and is_blank(cells[width:]):
            yield line, cells[:width]
        elif skip:
            skipped.append(line)
        else:
            raise TableError(
                f"{unit} {line}: {shown(' | '.join(map(str, cells)))} has {len(cells)} values "
                f"where the table has {width}; correct it, "
                f"or give {option('skip_ragged', python=True)}"
            )
    if skipped:
        notices.append(f"skipped ragged rows: {len(skipped):,}, the first in {unit} {skipped[0]}")
