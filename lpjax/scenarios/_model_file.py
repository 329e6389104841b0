"""A model as JSON."""

import difflib
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from lpjax._base.nest import parse_columns, parse_tree
from lpjax._margins.margin import SIGNS, LawMargin, Margin, TailMargin
from lpjax._margins.pareto import Tail
from lpjax.copulas import Copula, RotatedCopula
from lpjax.families import FAMILIES, describe

FORMAT_VERSION = 3

# The keys of each kind of object, with the version that brought them.
_MODEL_KEYS = dict.fromkeys(
    ("format_version", "family", "parameters", "dim", "fit", "columns", "margins"), 1
) | {"tree": 2, "flip": 2}
_LAW_KEYS = ("law", "parameters", "zeros")
_MARGIN_KEYS = {"values": 1, "counts": 1} | dict.fromkeys(("lower", "upper", *_LAW_KEYS), 2)
_TAIL_KEYS = {"threshold": 2, "probability": 2, "shape": 2, "scale": 2, "bound": 3}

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
    records = [margin.record() for margin in margins]
    capped = any("bound" in record.get(side, ()) for record in records for side in SIGNS)
    document = {
        "format_version": 3 if capped else 2 if structure or any(records) else 1,
        "family": family,
        "parameters": parameters,
        **structure,
        "dim": copula.dim,
        "fit": None if fit is None else dict(fit),
        "columns": columns,
        "margins": [
            {"values": _on_one_line(m.values), "counts": _on_one_line(m.counts), **record}
            for m, record in zip(margins, records, strict=True)
        ],
    }
    return as_json(document)


def _check_keys(record: dict[str, Any], known: dict[str, int], version: int) -> None:
    """A key of the user's own is ignored, but not one that seems meant to change the model."""
    for key in record:
        if key in known:
            if known[key] > version:
                raise ValueError(
                    f"{key} needs format_version {known[key]}, but the file has version {version}"
                    + ", which holds only a family, its parameters and observed margins"
                    * (version == 1)
                )
            continue
        word = key[:40].casefold()
        swapped = [name for name in known if sorted(name) == sorted(word)]
        if close := swapped or difflib.get_close_matches(word, known, 1, 0.85):
            raise ValueError(f"{reprlib.repr(key)} is no key of a model file: is {close[0]} meant?")
        for place, keys in (("model", _MODEL_KEYS), ("margin", _MARGIN_KEYS), ("tail", _TAIL_KEYS)):
            if (since := keys.get(word, keys.get(word.removesuffix("s"), 1))) > 1:
                raise ValueError(f"{key} belongs in a {place}, from format_version {since} on")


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
    nested, flipped = (key in document for key in _STRUCTURE)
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


def _read_tail(record: dict[str, Any], side: str, version: int) -> Tail | None:
    if side not in record:
        return None
    given = _field(record, side, dict)
    _check_keys(given, _TAIL_KEYS, version)
    keys = [key for key in _TAIL_KEYS if key != "bound" or key in given]
    return Tail(**{key: float(_field(given, key, *_NUMBER)) for key in keys})


def _read_margin(record: dict[str, Any], version: int) -> Margin:
    _check_keys(record, _MARGIN_KEYS, version)
    values, counts = _list(record, "values", *_NUMBER), _list(record, "counts", int)
    observed = np.array(values, np.float64), np.array(counts)
    of_law, sides = ([key for key in keys if key in record] for keys in (_LAW_KEYS, SIGNS))
    if of_law and sides:
        raise ValueError(f"{of_law[0]} cannot go with {sides[0]}: a margin has a law or tails")
    if of_law:
        law = _field(record, "law", str)
        parameters = tuple(map(float, _list(record, "parameters", *_NUMBER)))
        return LawMargin(*observed, law, parameters, _field(record, "zeros", *_NUMBER))
    if sides:
        return TailMargin(*observed, *(_read_tail(record, side, version) for side in SIGNS))
    return Margin(*observed)


def read(document: dict[str, Any]) -> tuple[Copula, list[str], list[Margin], Any]:
    version = _field(document, "format_version", int)
    if not 1 <= version <= FORMAT_VERSION:
        advice = ": the file is newer, so upgrade lpjax" * (version > FORMAT_VERSION)
        raise ValueError(f"format_version is {version}, not 1 to {FORMAT_VERSION}{advice}")
    _check_keys(document, _MODEL_KEYS, version)
    copula, margins = _read_copula(document, version), []
    for index, record in enumerate(_list(document, "margins", dict)):
        try:
            margins.append(_read_margin(record, version))
        except ValueError as error:
            raise ValueError(f"in margins[{index}], {error}") from None
    fit = None if document.get("fit") is None else _field(document, "fit", dict)
    return copula, _list(document, "columns", str), margins, fit
