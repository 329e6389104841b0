"""The options that describe a copula, all derived from `FAMILIES`."""

import argparse
import textwrap
from collections.abc import Sequence

import numpy as np

from lpjax._base.frozen import cast
from lpjax._base.interval import Interval
from lpjax._base.nest import Nest, columns_as_text, parse_columns, parse_tree, tree_as_text
from lpjax.cli._arguments import UsageError, flag_of, refusing, whole_number
from lpjax.copulas import Copula, RotatedCopula
from lpjax.families import FAMILIES
from lpjax.inference._comparison_result import title_of
from lpjax.runs._run import LARGEST
from lpjax.scenarios._model import Model

# What to draw from, the names of its columns if it has any, and a line that describes it.
Source = tuple[Copula | Model, Sequence[str] | None, str]


def _families_by_parameter() -> dict[str, list[str]]:
    users: dict[str, list[str]] = {}
    for name, family in FAMILIES.items():
        for parameter in family.parameter_names:
            users.setdefault(parameter, []).append(name)
    return users


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    # Numbers stay text for now: their ranges depend on the family and the dimension.
    group = parser.add_argument_group("the copula")
    group.add_argument("--model", metavar="FILE", help="a file from `lpjax fit`, or else:")
    group.add_argument("--family", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES))
    group.add_argument(
        "--dim", help="the number of columns (required with --family, unless --tree)"
    )
    group.add_argument("--p", help="the power (default: 1)")
    text = "nested powers in place of --p and --dim, as in '1.2(1, 1.9(2-4), 3(5,6))'"
    group.add_argument("--tree", help=text)
    group.add_argument("--flip", metavar="COLUMNS", help="turn these into 1 - u: 1,3-5 or all")
    for parameter, users in _families_by_parameter().items():
        group.add_argument(flag_of(parameter), help=f"required for {', '.join(users)}")
    text = "with --model: the unit cube, not the data's scale"
    group.add_argument("--unit", action="store_true", help=text)


def read_parameter(name: str, text: str | None, allowed: Interval, dtype: str) -> float:
    if text is None:
        raise UsageError(f"{flag_of(name)} is required for this family: a number in {allowed}")
    refusal = f"{flag_of(name)} must be a number in {allowed}, not {text!r}"
    try:
        value = float(text)
    except ValueError:
        raise UsageError(refusal) from None
    if not allowed.contains(np.asarray(value)):
        raise UsageError(refusal)
    with np.errstate(over="ignore"):
        rounded = np.asarray(value, dtype)
    if not allowed.contains(rounded):
        raise UsageError(f"{refusal}, which is {rounded} in {dtype}")
    return value


def load_model(path: str) -> Model:
    try:
        with refusing():
            return Model.load(path)
    except OSError as error:
        raise UsageError(f"cannot read {path!r}: {error.strerror or error}") from error


def _from_file(options: argparse.Namespace) -> Source:
    for name in ("family", "dim", "p", "tree", "flip", *_families_by_parameter()):
        if getattr(options, name) is not None:
            raise UsageError(f"{flag_of(name)} cannot go with --model: the file sets the copula")
    model = load_model(options.model)
    return model.copula if options.unit else model, model.columns, title_of(model.copula)


def source_from_options(options: argparse.Namespace) -> Source:
    """The copula that the options name, checked for drawing in their dtype."""
    if options.model is not None:
        return _from_file(options)
    if options.unit:
        raise UsageError("--unit goes with --model: rows of --family are in the unit cube already")
    if options.family is None:
        raise UsageError(f"--family is required: one of {', '.join(FAMILIES)}; or give --model")
    family = FAMILIES[options.family]
    names = ["p"] * ("p" in family.ranges(2)) + list(family.parameter_names)
    for parameter in ("p", *_families_by_parameter()):
        if parameter not in names and getattr(options, parameter) is not None:
            taken = " and ".join(map(flag_of, names or ["dim"]))
            refusal = f"the {options.family} family does not take {flag_of(parameter)}"
            raise UsageError(f"{refusal}, only {taken}")
    tree = None if options.tree is None else _read_tree(options)
    dim = len(tree.columns) if tree else whole_number("--dim", options.dim, 2, family.max_dim)
    ranges = family.ranges(dim)
    texts = vars(options) | {"p": "1" if options.p is None else options.p}
    names = [name for name in names if not (tree and name == "p")]
    values = {k: read_parameter(k, texts[k], ranges[k], options.dtype) for k in names}
    parts = [options.family, *(f"{name} = {v:.10g}" for name, v in values.items())]
    with refusing():
        copula = family.nest(tree, **values) if tree else family.build(dim=dim, **values)
    if tree:
        parts.append(f"tree {textwrap.shorten(tree_as_text(tree), 60, placeholder=' ...')}")
    if options.flip is not None:
        copula = RotatedCopula(copula, _read_flip(options.flip, dim))
        flipped = "all" if len(copula.flip) == dim else columns_as_text(list(copula.flip))
        parts.append(f"flip {textwrap.shorten(flipped, 30, placeholder=' ...')}")
    return copula, None, ", ".join(parts)


def _read_tree(options: argparse.Namespace) -> Nest:
    if options.p is not None:
        raise UsageError("--p cannot go with --tree: the tree sets the powers")
    try:
        tree = parse_tree(options.tree)
        cast(tree, np.dtype(options.dtype))
    except ValueError as error:
        raise UsageError(f"--tree: {error}") from None
    dim = len(tree.columns)
    if options.dim is not None and whole_number("--dim", options.dim, 2, LARGEST) != dim:
        raise UsageError(f"--dim is {options.dim}, but the tree has {dim} columns")
    return tree


def _read_flip(text: str, dim: int) -> list[int] | None:
    try:
        return None if text.strip() == "all" else parse_columns(text, dim)
    except ValueError as error:
        raise UsageError(f"--flip: {error}") from None
