"""A copula with named columns and empirical margins, and its JSON file."""

import dataclasses
import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import orjson
from jax import Array
from numpy.typing import ArrayLike

from lpjax._base.atomic import open_atomically
from lpjax.copulas import Copula
from lpjax.families import FAMILIES, describe
from lpjax.inference._conversion import as_numbers
from lpjax.scenarios._margins import Margin

FORMAT_VERSION = 1

_NUMBER = (int, float)
_KINDS = {
    (int,): "an integer",
    (str,): "a string",
    (list,): "a list",
    (dict,): "an object",
    _NUMBER: "a number",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A copula, and a name and a margin for each column. `fit` is a record for the reader.

    >>> claims = [[1.0, 20.0], [2.0, 50.0], [4.0, 30.0]]
    >>> model = lpjax.Model.from_data(lpjax.GumbelCopula(2.0, dim=2), claims, ["loss", "expense"])
    >>> model.save("model.json")
    >>> scenarios = lpjax.Model.load("model.json").sample(jax.random.key(0), 300)
    >>> scenarios.shape, scenarios.max(axis=0).tolist()
    ((300, 2), [4.0, 50.0])
    """

    copula: Copula
    columns: Sequence[str]
    margins: Sequence[Margin] = dataclasses.field(repr=False)
    fit: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.copula, Copula):
            raise ValueError(f"copula must be a Copula, not a {type(self.copula).__name__}")
        if isinstance(self.columns, str) or not all(isinstance(c, str) for c in self.columns):
            raise ValueError(f"columns = {reprlib.repr(self.columns)} must be a list of strings")
        for name in ("columns", "margins"):
            items = tuple(getattr(self, name))
            if len(items) != self.copula.dim:
                raise ValueError(f"there are {len(items)} {name} for dim = {self.copula.dim}")
            object.__setattr__(self, name, items)
        if len(set(self.columns)) < len(self.columns):
            raise ValueError(f"columns = {reprlib.repr(self.columns)} has a name twice")

    @classmethod
    def from_data(cls, copula: Copula, values: Any, columns: Sequence[str]) -> Self:
        """Take the margins from an (n, dim) table on the data's scale.

        NaN is a gap, as is a masked value or a missing one in a table of pandas, polars or Arrow.
        """
        table = np.asarray(as_numbers("values", values), np.float64)
        if table.ndim != 2 or table.shape[1] != len(columns):
            raise ValueError(f"values has the shape {table.shape}, not (n, {len(columns)})")
        margins = []
        for name, column in zip(columns, table.T, strict=True):
            try:
                margins.append(Margin.from_data(column))
            except ValueError as error:
                raise ValueError(f"in the column {name!r}, {error}") from None
        return cls(copula, columns, margins)

    def to_data_scale(self, u: ArrayLike) -> np.ndarray:
        """Turn rows of the unit cube into float64 rows of observed values."""
        rows = np.asarray(u)
        if rows.shape[-1:] != (self.copula.dim,):
            raise ValueError(f"u has the shape {rows.shape}, not (..., {self.copula.dim})")
        return np.stack([m.quantile(rows[..., i]) for i, m in enumerate(self.margins)], axis=-1)

    def sample(self, key: Array, n: int, start: int = 0) -> np.ndarray:
        """Draw n scenarios on the data's scale, from row `start` of the key's stream on."""
        return self.to_data_scale(self.copula.sample(key, n, start=start))

    def to_json(self) -> bytes:
        """The contents of the model's file."""
        family, parameters = describe(self.copula)
        if unknown := parameters.keys() - FAMILIES[family].ranges(2).keys():
            raise ValueError(f"a model file cannot hold a copula with a {min(unknown)}")
        self.copula.check()
        document = {
            "format_version": FORMAT_VERSION,
            "family": family,
            "parameters": parameters,
            "dim": self.copula.dim,
            "fit": None if self.fit is None else dict(self.fit),
            "columns": self.columns,
            "margins": [
                {"values": _on_one_line(m.values), "counts": _on_one_line(m.counts)}
                for m in self.margins
            ],
        }
        text = orjson.dumps(document, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY)
        # JSON lets the second block of control characters through, and terminals act on them.
        return re.sub(rb"\xc2([\x80-\x9f])", lambda c: b"\\u%04x" % ord(c[1]), text) + b"\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file whole, or leave the old one as it was."""
        text = self.to_json()
        with open_atomically(os.fspath(path)) as stream:
            stream.write(text)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model file. It runs no code, and anything else raises `ValueError`."""
        try:
            with open(path, "rb") as stream:
                # A large table given by mistake is refused from its first bytes.
                head = stream.read(4096).removeprefix(b"\xef\xbb\xbf")
                if not head.lstrip().startswith(b"{"):
                    raise ValueError("it is not a JSON object")
                return cls(*_read(orjson.loads(head + stream.read())))
        except ValueError as error:
            damaged = "its JSON is damaged: " * isinstance(error, orjson.JSONDecodeError)
            raise ValueError(
                f"cannot load the model {os.fspath(path)!r}: {damaged}{error}"
            ) from None


def _on_one_line(array: np.ndarray) -> orjson.Fragment:
    return orjson.Fragment(orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY))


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


def _read(document: dict[str, Any]) -> tuple[Copula, list[str], list[Margin], Any]:
    version = _field(document, "format_version", int)
    if version != FORMAT_VERSION:
        advice = ": the file is newer, so upgrade lpjax" * (version > FORMAT_VERSION)
        raise ValueError(f"format_version is {version}, not {FORMAT_VERSION}{advice}")
    name = _field(document, "family", str)
    if name not in FAMILIES:
        raise ValueError(f"family is {reprlib.repr(name)}, not one of {', '.join(FAMILIES)}")
    given, expected = _field(document, "parameters", dict), list(FAMILIES[name].ranges(2))
    if set(given) != set(expected):
        raise ValueError(f"{name} has the parameters {expected}, not {reprlib.repr(list(given))}")
    parameters = {key: float(_field(given, key, *_NUMBER)) for key in expected}
    copula = FAMILIES[name].build(dim=_field(document, "dim", int), **parameters)
    margins = []
    for index, record in enumerate(_list(document, "margins", dict)):
        try:
            values, counts = _list(record, "values", *_NUMBER), _list(record, "counts", int)
            margins.append(Margin(np.array(values, np.float64), np.array(counts)))
        except ValueError as error:
            raise ValueError(f"in margins[{index}], {error}") from None
    fit = None if document.get("fit") is None else _field(document, "fit", dict)
    return copula, _list(document, "columns", str), margins, fit
