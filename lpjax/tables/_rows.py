"""Build a table from the rows of a text file or a sheet: find its header, and read its body."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpjax._base.messages import option
from lpjax.tables._cells import (
    NA_VALUES,
    ColumnParser,
    Kind,
    all_na_values,
    is_blank,
    is_number,
    parse,
    sign_of,
)
from lpjax.tables._dates import date_unit
from lpjax.tables._table import (
    HEAD_ROWS,
    INDEX,
    MAX_COLUMNS,
    Cell,
    RawTable,
    Row,
    Settings,
    TableError,
    check_shape,
    check_size,
    shown,
)

BLOCK_CELLS = 20_000
_IS_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE).fullmatch
# Alone, these could be names.
_IS_STATISTIC = re.compile(
    r"(m(in|ax)(imum)?|median|count|n|sd|st(d|dev)):?", re.IGNORECASE
).fullmatch
_MOST_SUMMARIES = 10
_SYMBOLS = (
    "[kcdmnuµμ]?m|[kmnuµμ]?g|[mMcd]?[lL]|[mnuµμ]?s|[kMG]?Wh?|[hkM]?Pa|m?bar|[mk]?V|m?A|[kM]?J|k?N"
    "|[kM]?Hz|[muµμ]?mol|[muµμ]S|K|C|F|t|h|d|hr|yr|min|sec|ha|ft|in|mi|lbs?|oz|kts?|mph|kph|cfs"
    "|psi|pp[mbt]|dB|NTU|mmHg|rad|rpm|bpm|[kM]?(?:USD|EUR|GBP|CHF|JPY|DKK|CAD|AUD)|Avg|Smp|Tot"
)
_WORDS = (
    r"deg(?:rees?)?[ _]?\w*|(?:milli|centi|kilo)?(?:met(?:er|re)|gram|lit(?:er|re))s?|feet|inches"
    "|percent|pct|celsius|kelvin|knots|cumecs|tonnes|tons|dollars|euros|volts|seconds|minutes"
    "|hours|days|years|thousands|millions|units?|unitless|dimensionless"
)
_TYPES = (
    r"u?int(?:eger)?\d*|float\d*|double|real|dbl|num(?:eric|ber)?|decimal|continuous|str(?:ing)?"
    r"|text|char|(?:decimal|numeric|number)\(.*\)"
)
_FACTOR = rf"(?:{_SYMBOLS}|(?i:{_WORDS}))(?:(?:\^|\*\*)?[-⁻]?[\d¹²³])?"
# It takes a tenth of a second to compile, and most tables never need it.
_ANNOTATION = "|".join(
    [
        rf"(?:(?:1|10\^?\d+|1e\d+)[ /]?)?{_FACTOR}(?:[ /·*.]{_FACTOR}){{0,4}}",
        rf"(?i:{_TYPES})",
        r"\(.*\)|\[.*\]|<.*>",
        r"\d+[sdn]|[FIEAfie]\d+\.\d+|%[-+\d.]*[a-z]+",  # Widths of RDB, Fortran and C.
        r"[%‰°º$€£¥].{0,6}",
        r"[-=_:+ ]+",  # A rule under the names.
    ]
)


def table_from_rows(
    rows: Iterator[Row], settings: Settings, unit: str, length: int, comma_separated: bool = False
) -> RawTable:
    """`rows` has no blank row, and about `length` rows."""
    head = list(itertools.islice(rows, HEAD_ROWS))
    if not head:
        raise TableError("there is no table in it")
    na_values = all_na_values(settings.na)
    headings, width, top, start = _find_header(head, settings.header_line, na_values, unit)
    check_shape(length - HEAD_ROWS, width)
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
    parsers = [ColumnParser(name, na_values, unit) for name in names]

    body = itertools.chain(head[start:], rows)
    body = _without_summary(body, unit, notices)
    body = _of_width(body, width, settings.skip_ragged, unit, notices)
    places, count = [np.empty(0, int)], 0
    while block := list(itertools.islice(body, max(200, BLOCK_CELLS // width))):
        count += len(block)
        check_shape(count, width)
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


def _is_comment(cells: Sequence[Cell]) -> bool:
    first = cells[0]
    return isinstance(first, str) and first.startswith("#") and first.lower() not in NA_VALUES


def after_comments(rows: Sequence[Row]) -> Sequence[Row]:
    """The rows below the opening comments, unless the table's own rows start with a #."""
    rest = list(itertools.dropwhile(lambda row: _is_comment(row[1]), rows))
    return rest if len(rest) > 1 else rows


def _has_date(cells: Sequence[Cell], numeric: Sequence[int]) -> bool:
    """A date beside the numeric columns marks an observation, whatever stands in them."""
    others = set(range(len(cells))).difference(numeric)
    return any(not is_number(cells[j]) and date_unit(str(cells[j])) for j in others)


def _is_annotation(
    cells: Sequence[Cell], numeric: Sequence[int], na_values: frozenset[str]
) -> bool:
    """Whether a row under the names gives units or the like for the `numeric` columns."""
    above_numbers = [cells[j] for j in numeric if j < len(cells)]
    numbers = [
        value for kind, value in (parse(c, na_values) for c in above_numbers) if kind < Kind.MISSING
    ]
    words = _words(above_numbers, na_values)
    # 1 is the unit of a ratio.
    if set(numbers) - {1} or (numbers and len(numbers) >= len(words)) or _has_date(cells, numeric):
        return False
    if not above_numbers:
        words = _words(cells, na_values)
    if not words:
        return _is_comment(cells)
    known = sum(bool(re.fullmatch(_ANNOTATION, word)) for word in words)
    repeated = len(words) > 1 and len(set(words)) == 1
    return 2 * known >= len(words) or repeated or _is_comment(cells)


def _words(cells: Sequence[Cell], na_values: frozenset[str]) -> list[str]:
    return [str(cell).strip() for cell in cells if parse(cell, na_values)[0] == Kind.WORD]


class _Header(NamedTuple):
    names: list[str] | None  # None without a header.
    width: int
    top: int  # The position of the header, or else of the first data, among the rows.
    body: int  # The position of the first data, which units or formats may precede.


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells; the later rows count, since titles come first."""
    return Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]


def _find_header(
    head: Sequence[Row], line: int | None, na_values: frozenset[str], unit: str
) -> _Header:
    width = usual_width(after_comments(head))
    check_size(width, MAX_COLUMNS, "columns")
    numeric = _numeric_columns(after_comments(head), width, na_values)
    if line is None:
        top, has_header = _guess_top(head, width, numeric, na_values, unit)
    elif line == 0:
        top, has_header = 0, False
    else:
        top = next((i for i, row in enumerate(head) if row[0] >= line), None)
        if top is None or head[top][0] != line:
            raise TableError(f"{option('header_line', line)}: that {unit} is blank or too far down")
        has_header = True
    if not has_header:
        return _Header(None, width, top, top)

    names = [_name(cell) for cell in head[top][1]]
    names[0] = names[0].removeprefix("# ")  # As numpy.savetxt writes it.
    if names[0] == "#" and len(names) == width + 1:  # The same, with spaces as delimiters.
        del names[0]
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) < width and all(is_blank(cells[len(names) :]) for _, cells in head[top:]):
        width = len(names)  # The rows end in a delimiter.
    if len(names) == width - 1:
        names.insert(0, "")  # R gives its row names no heading.
    if len(names) != width:
        raise TableError(
            f"{unit} {head[top][0]}: the header has {len(names)} names but the rows have "
            f"{width} values; correct it, or give {option('delimiter')} or {option('header_line')}"
        )
    body = top + 1
    while body < len(head) and _describes_columns(head[body][1], numeric, na_values):
        body += 1
    return _Header(names, width, top, body)


def _describes_columns(
    cells: Sequence[Cell], numeric: list[int], na_values: frozenset[str]
) -> bool:
    """Under a known header, words above all the numbers are no data, whatever they say."""
    words = [j < len(cells) and parse(cells[j], na_values)[0] == Kind.WORD for j in numeric]
    only_words = len(words) > 1 and all(words) and not _has_date(cells, numeric)
    return only_words or (bool(numeric) and _is_annotation(cells, numeric, na_values))


def _kinds(rows: Sequence[Row], width: int, na_values: frozenset[str]) -> list[list[Kind]]:
    kinds = [[parse(cell, na_values)[0] for cell in cells[:width]] for _, cells in rows]
    return [row + [Kind.MISSING] * (width - len(row)) for row in kinds]


def _numeric_columns(rows: Sequence[Row], width: int, na_values: frozenset[str]) -> list[int]:
    return [
        j
        for j, column in enumerate(zip(*_kinds(rows, width, na_values), strict=True))
        if sum(kind < Kind.MISSING for kind in column) >= max(1, column.count(Kind.WORD))
    ]


def _could_be_names(cells: Sequence[Cell], width: int, numeric: list[int]) -> bool:
    """Whether the row has a name of its own for each numeric column, as a title has not."""
    names = [_name(cell) for cell in cells]
    if names[0] == "#" and len(names) == width + 1:
        del names[0]
    if len(names) == width - 1:
        names.insert(0, "")
    if len(names) < width or any(names[width:]):
        return False
    needed = [names[j] for j in numeric if j or names[0]]  # An index needs no name.
    return all(needed) and len(set(needed)) == len(needed)


def _name(cell: Cell) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"


def _guess_top(
    head: Sequence[Row], width: int, numeric: list[int], na_values: frozenset[str], unit: str
) -> tuple[int, bool]:
    kinds = _kinds(head, width, na_values)
    words = [sum(row[j] == Kind.WORD for j in numeric) for row in kinds]
    numbers = [sum(row[j] < Kind.MISSING for j in numeric) for row in kinds]
    filled = [sum(not is_blank([cell]) for cell in cells) for _, cells in head]
    is_data = [w == 0 and 2 * n > len(numeric) for w, n in zip(words, numbers, strict=True)]
    body = next((i for i in range(len(head)) if all(is_data[i : i + 3])), len(head))

    # A header has words above the numbers, and more than the one cell of a title.
    headings = [i for i in range(body) if words[i] > numbers[i] and filled[i] >= min(2, width)]
    under_names = False
    for i, (_, cells) in enumerate(head[:body]):
        if not under_names or not (
            _is_annotation(cells, numeric, na_values) or _has_date(cells, numeric)
        ):
            under_names = i in headings and _could_be_names(cells, width, numeric)
        elif i in headings:
            headings.remove(i)
    if headings:
        top = max(headings, key=lambda i: words[i])
        while top + 1 in headings and words[top + 1] == words[top]:
            top += 1
        return top, True

    top = next((i for i in range(len(head)) if numbers[i]), 0)
    line, cells = head[top]
    names = [_name(cells[j]) for j in numeric if j < len(cells)]
    if not names:
        return top, True
    if is_blank(cells[:1]) and _counts_from([_name(cell) for cell in cells[1:]], 0):
        return top, True  # pandas, with its index and its default names.
    # Classes such as <18 and >65 may be names.
    signed = [cells[j] for j in numeric if kinds[top][j] < Kind.MISSING and sign_of(cells[j])]
    only_limits = bool(signed) and len(signed) == numbers[top]
    more_limits = any(
        sign_of(row[j]) for _, row in head[top + 1 :] for j in numeric if j < len(row)
    )
    if only_limits and (words[top] or not more_limits):
        return top, True
    years = names[0].isdecimal() and 1800 < int(names[0][:5]) < 2200
    if words[top] or only_limits or _counts_from(names, int(names[0][:5]) if years else 0):
        raise TableError(
            f"{unit} {line}: {shown(', '.join(names))} may be names or data; "
            f"give {option('header_line', line)} for names, or {option('header_line', 0)} for data"
        )
    return top, False


def _counts_from(names: list[str], start: int) -> bool:
    return len(names) > 1 and names == [str(start + i) for i in range(len(names))]
