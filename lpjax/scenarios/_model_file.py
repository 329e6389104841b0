"""A model as JSON."""

import dataclasses
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from lpjax._base.nest_text import parse_columns, parse_tree
from lpjax.copulas import Copula, RotatedCopula
from lpjax.families import FAMILIES, describe
from lpjax.scenarios._margins import LawMargin, Margin, TailMargin
from lpjax.scenarios._pareto import Tail

FORMAT_VERSION = 2

_LONGEST_TREE = 2**20  # Characters. The largest valid tree takes a third of that.
_STRUCTURE = ("tree", "flip")
_NUMBER = (int, float)
_KINDS = {
    (int,): "an integer",
    (str,): "a string",
    (list,): "a list",
    (dict,): "an object",
    _NUMBER: "a number",
}


def _on_one_line(array: np.ndarray) -> orjson.Fragment:
    return orjson.Fragment(orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY))


def as_json(document: Mapping[str, Any]) -> bytes:
    text = orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY)
    # JSON lets the second block of control characters through, and terminals act on them.
    return re.sub(rb"\xc2([\x80-\x9f])", lambda c: b"\\u%04x" % ord(c[1]), text) + b"\n"


def write(
    copula: Copula, columns: Sequence[str], margins: Sequence[Margin], fit: Mapping[str, Any] | None
) -> bytes:
    """In the oldest version that holds the model."""
    family, parameters = describe(copula)
    structure = {key: text for key in _STRUCTURE if (text := parameters.pop(key, ""))}
    if unknown := parameters.keys() - FAMILIES[family].ranges(2).keys():
        raise ValueError(f"a model file cannot hold a copula with a {min(unknown)}")
    copula.check()
    document = {
        "format_version": 2 if structure or any(m.record() for m in margins) else 1,
        "family": family,
        "parameters": parameters,
        **structure,
        "dim": copula.dim,
        "fit": None if fit is None else dict(fit),
        "columns": columns,
        "margins": [
            {"values": _on_one_line(m.values), "counts": _on_one_line(m.counts), **m.record()}
            for m in margins
        ],
    }
    return as_json(document)


def _field(record: dict[str, Any], name: str, *kinds: type) -> Any:
    if name not in record:
        raise ValueError(f"{name} is missing")
    if type(record[name]) not in kinds:  # Not isinstance, to which true is an integer.
        raise ValueError(f"{name} must be {_KINDS[kinds]}, not {reprlib.repr(record[name])}")
    return record[name]


def _list(record: dict[str, Any], name: str, *kinds: type) -> list[Any]:
    items = _field(record, name, list)
    if not set(map(type, items)) <= set(kinds):
        raise ValueError(f"each of {name} must be {_KINDS[kinds]}")
    return items


def _parsed(document: dict[str, Any], key: str, *more: int) -> Any:
    text = _field(document, key, str)
    try:
        if len(text) > _LONGEST_TREE:
            raise ValueError(f"it has {len(text):,} characters, and the limit is {_LONGEST_TREE:,}")
        return parse_tree(text) if key == "tree" else parse_columns(text, *more)
    except ValueError as error:
        raise ValueError(f"in {key}, {error}") from None


def _read_copula(document: dict[str, Any], version: int) -> Copula:
    name = _field(document, "family", str)
    if name not in FAMILIES:
        raise ValueError(f"family is {reprlib.repr(name)}, not one of {', '.join(FAMILIES)}")
    nested, flipped = (version > 1 and key in document for key in _STRUCTURE)
    family, given = FAMILIES[name], _field(document, "parameters", dict)
    expected = [key for key in family.ranges(2) if not (nested and key == "p")]
    if set(given) != set(expected):
        kind = f"{name} with{'' if nested else 'out'} a tree" if version > 1 else name
        raise ValueError(f"{kind} has the parameters {expected}, not {reprlib.repr(list(given))}")
    parameters = {key: float(_field(given, key, *_NUMBER)) for key in expected}
    dim = _field(document, "dim", int)
    copula = (
        family.nest(_parsed(document, "tree"), **parameters)
        if nested
        else family.build(dim=dim, **parameters)
    )
    if copula.dim != dim:
        raise ValueError(f"dim is {dim}, but the tree has {copula.dim} columns")
    return RotatedCopula(copula, _parsed(document, "flip", dim)) if flipped else copula


def _read_tail(record: dict[str, Any], side: str) -> Tail | None:
    if side not in record:
        return None
    given = _field(record, side, dict)
    return Tail(*(float(_field(given, field.name, *_NUMBER)) for field in dataclasses.fields(Tail)))


def _read_margin(record: dict[str, Any], version: int) -> Margin:
    values, counts = _list(record, "values", *_NUMBER), _list(record, "counts", int)
    observed = np.array(values, np.float64), np.array(counts)
    if version > 1 and "law" in record:
        parameters = tuple(map(float, _list(record, "parameters", *_NUMBER)))
        return LawMargin(
            *observed, _field(record, "law", str), parameters, _field(record, "zeros", *_NUMBER)
        )
    if version > 1 and record.keys() & {"lower", "upper"}:
        return TailMargin(*observed, _read_tail(record, "lower"), _read_tail(record, "upper"))
    return Margin(*observed)


def read(document: dict[str, Any]) -> tuple[Copula, list[str], list[Margin], Any]:
    version = _field(document, "format_version", int)
    if not 1 <= version <= FORMAT_VERSION:
        advice = ": the file is newer, so upgrade lpjax" * (version > FORMAT_VERSION)
        raise ValueError(f"format_version is {version}, not 1 or {FORMAT_VERSION}{advice}")
    copula, margins = _read_copula(document, version), []
    for index, record in enumerate(_list(document, "margins", dict)):
        try:
            margins.append(_read_margin(record, version))
        except ValueError as error:
            raise ValueError(f"in margins[{index}], {error}") from None
    fit = None if document.get("fit") is None else _field(document, "fit", dict)
    return copula, _list(document, "columns", str), margins, fit
