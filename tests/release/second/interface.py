"""Every public name with its arguments, and every flag of the command, as plain data."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import re

from lpjax.cli import main

MODULES = "cli copulas extend families generators measures numpyro plots runs sampling tables"
_PLAIN = (bool, int, float, str, tuple, type(None))


def _arguments(function):
    """For each its name, its kind and its default. Only a plain default is given by value."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, _PLAIN) else "optional"

    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [f"{p.name} {p.kind.name} {default(p.default)}" for p in parameters]


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("lpjax")]
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    names = {*fields, *(name for base in own for name in vars(base))}
    return sorted(name for name in names if not name.startswith("_"))


def _flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    entries = re.findall(r"^  (-\S+(?: \S+)?(?:, -\S+)?)", text.getvalue(), re.M)
    return sorted({flag for entry in entries for flag in re.findall(r"(?<!\S)-[-a-z]+", entry)})


def interface():
    found = {}
    for path in ["lpjax", *(f"lpjax.{name}" for name in MODULES.split())]:
        module = importlib.import_module(path)
        for name in module.__all__:
            found[f"{path}.{name}"] = _arguments(value := getattr(module, name))
            for member in _members(value) if inspect.isclass(value) else ():
                function = getattr(value, member, None)
                is_method = inspect.isroutine(function)
                found[f"{path}.{name}.{member}"] = _arguments(function) if is_method else []
    commands = ("sample", "fit", "risk")
    return found | {f"lpjax {name} {flag}": [] for name in commands for flag in _flags(name)}


def accepts_every_call(now, released):
    """Whether each released argument keeps its place and default, and each new one is optional."""
    old, new = ([entry.split(" ", 2) for entry in entries] for entries in (released, now))
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            return False
        new_place, new_kind, new_default = by_name.pop(name)
        if kind.startswith("POSITIONAL") and (new_place, new_kind) != (place, kind):
            return False
        if default not in ("required", new_default):
            return False
    added = by_name.values() if old else ()
    return all(default != "required" or kind.startswith("VAR") for _, kind, default in added)
