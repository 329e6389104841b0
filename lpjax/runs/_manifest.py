"""The record of every setting that decides the data in a folder of parts."""

import hashlib
import json
import reprlib
from typing import Any

import jax

import lpjax
from lpjax.families import describe
from lpjax.runs._run import Run

FORMAT_VERSION = 1
NAME = "_manifest.json"  # Readers of datasets skip names that start with _ or a dot.
_LARGEST_BYTES = 2**20  # A tree of 10,000 columns fits.
# A record for the reader: a key gives the same rows in every release.
_NOT_COMPARED = {"lpjax_version"}

Settings = dict[str, Any]


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def settings_of(run: Run, **layout: int | str) -> Settings:
    family, parameters = describe(run.copula)
    margins = None
    if run.model is not None:
        margins = _digest(
            [(m.values.tolist(), m.counts.tolist(), *m.record().items()) for m in run.model.margins]
        )
    head = {"format_version": FORMAT_VERSION, "lpjax_version": lpjax.__version__, "family": family}
    rest = {
        "dim": run.copula.dim,
        "columns_sha256": _digest(run.columns),
        "margins_sha256": margins,
        "prng": jax.config.values["jax_default_prng_impl"],
        "threefry_partitionable": jax.config.values["jax_threefry_partitionable"],
        "seed": run.seed,
        "n": run.n,
        "dtype": run.dtype.name,
        "method": run.method,
        **layout,
    }
    # A user's family may call a parameter n, and both must be compared.
    taken = head | rest
    return head | {f"{family}.{k}" if k in taken else k: v for k, v in parameters.items()} | rest


def encode(settings: Settings) -> bytes:
    return json.dumps(settings, indent=2).encode() + b"\n"


def require_match(path: str, wanted: Settings) -> None:
    """Refuse a manifest with other settings, and name the first that differs."""
    with open(path, "rb") as stream:
        try:
            found = json.loads(stream.read(_LARGEST_BYTES))
        except (ValueError, RecursionError):
            found = None
    if not isinstance(found, dict) or "format_version" not in found:
        raise ValueError(f"{path!r} is damaged, or is not lpjax's: choose another folder")
    for name in wanted | found:
        if name not in _NOT_COMPARED and found.get(name) != wanted.get(name):
            old, new = (reprlib.repr(settings.get(name)) for settings in (found, wanted))
            raise ValueError(
                f"{path!r} was made with {name} = {old}, not {new}: "
                "repeat its settings, or choose another folder"
            )
