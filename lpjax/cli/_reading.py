"""The options for reading a table."""

import argparse
from collections.abc import Sequence
from typing import Any

from lpjax.cli._arguments import UsageError, by_name, refusing, split_list
from lpjax.tables import Table, read_table


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a CSV, TSV, xlsx, Parquet or .npy table, compressed or not")
    add = (group := parser.add_argument_group("reading the file")).add_argument
    names: dict[str, Any] = {"type": split_list, "metavar": "A,B"}
    add("--columns", **names, help="names, positions, or ranges as 2-11 (default: all numeric)")
    add("--exclude", **names, action="extend", help="columns to leave out; repeatable")
    text = "a column's flags: 1, true or yes if the true value is larger, -1 if smaller"
    add("--censored", type=split_list, action="extend", metavar="COLUMN=FLAG", help=text)
    text = "what a flag of 1 means: above (the default), below or uncensored; or COLUMN=MEANING"
    add("--flag-means", type=split_list, action="extend", metavar="MEANING", help=text)
    add_format_arguments(group)


def add_format_arguments(group: Any) -> None:
    """Those that do not choose columns."""
    add, names = group.add_argument, {"type": split_list, "metavar": "A,B"}
    add("--returns", action="store_true", help="turn prices into log returns, in the order of time")
    add("--dates", **names, help="the column of dates for --returns (default: any that holds some)")
    add("--date-format", metavar="FORMAT", help="how to read 01/02/03: dmy, mdy or ymd")
    add("--order", help="of the rows, in place of their dates: oldest-first or newest-first")
    add("--decimal", metavar="MARK", help="the decimal mark: point or comma")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1250")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--header-line", type=int, metavar="N", help="the line of the names, or 0 for none")
    text = "a further spelling of a missing value; repeatable"
    add("--na", action="append", metavar="TEXT", help=text)
    add("--skip-ragged", action="store_true", help="skip rows with too few or too many values")


def read_from_options(options: argparse.Namespace, columns: Sequence[str] | None = None) -> Table:
    keywords = read_table.__kwdefaults__ or {}  # Each has a flag of its name.
    given = {name: value for name in keywords if (value := vars(options).get(name)) is not None}
    given["censored"] = by_name("--censored", given.get("censored"), named=True)
    given["flag_means"] = by_name("--flag-means", given.get("flag_means"))
    if not options.returns and given.keys() & {"dates", "date_format", "order"}:
        raise UsageError("--dates, --date-format and --order go with --returns")
    try:
        with refusing():
            table = read_table(options.file, columns or options.columns, **given)
            return table.log_returns() if options.returns else table
    except OSError as error:
        raise UsageError(f"cannot read {options.file}: {error.strerror or error}") from error
