"""The options that describe a copula, all derived from `FAMILIES`."""

import argparse
from collections.abc import Sequence

import numpy as np

from lpjax._base.interval import Interval
from lpjax.cli._arguments import whole_number
from lpjax.cli._errors import UsageError, refusing
from lpjax.copulas import Copula
from lpjax.families import FAMILIES
from lpjax.inference._comparison_table import title_of
from lpjax.scenarios._model import Model

# What to draw from, the names of its columns if it has any, and a line that describes it.
Source = tuple[Copula | Model, Sequence[str] | None, str]


def _flag(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")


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
    group.add_argument("--dim", help="the number of columns (required with --family)")
    group.add_argument("--p", help="the power (default: 1)")
    for parameter, users in _families_by_parameter().items():
        group.add_argument(_flag(parameter), help=f"required for {', '.join(users)}")
    text = "with --model: the unit cube, not the data's scale"
    group.add_argument("--unit", action="store_true", help=text)


def read_parameter(name: str, text: str | None, allowed: Interval, dtype: str) -> float:
    if text is None:
        raise UsageError(f"{_flag(name)} is required for this family: a number in {allowed}")
    refusal = f"{_flag(name)} must be a number in {allowed}, not {text!r}"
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


def _from_file(options: argparse.Namespace) -> Source:
    for name in ("family", "dim", "p", *_families_by_parameter()):
        if getattr(options, name) is not None:
            raise UsageError(f"{_flag(name)} cannot go with --model: the file sets the copula")
    try:
        with refusing():
            model = Model.load(options.model)
    except OSError as error:
        raise UsageError(f"cannot read {options.model!r}: {error.strerror or error}") from error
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
            taken = " and ".join(map(_flag, names or ["dim"]))
            refusal = f"the {options.family} family does not take {_flag(parameter)}"
            raise UsageError(f"{refusal}, only {taken}")
    dim = whole_number("--dim", options.dim, 2, family.max_dim)
    ranges = family.ranges(dim)
    texts = vars(options) | {"p": "1" if options.p is None else options.p}
    values = {k: read_parameter(k, texts[k], ranges[k], options.dtype) for k in names}
    with refusing():
        copula = family.build(dim=dim, **values)
    title = ", ".join([options.family, *(f"{name} = {v:.10g}" for name, v in values.items())])
    return copula, None, title
