"""What runs in a checkout's own process. It uses only names that release 0.1.0 has."""

import functools
import importlib
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.against.cases import Case

TURN_SECONDS = 0.03


def _lpjax() -> Any:
    # At the top of this file, the import would come before `load` has chosen the checkout.
    return importlib.import_module("lpjax")


def load(checkout: Path) -> None:
    """Import the `lpjax` of this checkout, whichever one is installed."""
    # A compilation read from disk would pass for a fast one.
    jax.config.update("jax_enable_compilation_cache", False)
    sys.path.insert(0, str(checkout))
    if not checkout.samefile(Path(__file__).parents[3]):
        # The finder of an editable install would go first, and take every module from here.
        sys.meta_path.sort(key=lambda finder: not finder.__module__.startswith("_frozen"))
    loaded = Path(_lpjax().__file__).parent
    if not loaded.samefile(checkout / "lpjax"):
        raise ImportError(f"lpjax came from {loaded}, not from {checkout}")


def _copula(case: Case) -> Any:
    lpjax, (family, theta, p) = _lpjax(), case.model
    if theta is None:
        return getattr(lpjax, f"{family}Copula")(p, case.dim)
    return lpjax.OuterPowerCopula(getattr(lpjax.generators, family)(theta), p, case.dim)


def _draw(copula: Any, key: jax.Array, rows: int) -> jax.Array:
    return copula.sample(key, rows)


def _gradient(copula: Any, key: jax.Array, rows: int) -> jax.Array:
    value, gradient = jax.value_and_grad(lambda c: jnp.mean(c.sample(key, rows) ** 2))(copula)
    # By name, since the order of the leaves is no promise.
    return jnp.stack([value, *jax.tree.leaves(dict(_lpjax().parameters(gradient)))])


def _logpdf(copula: Any, u: jax.Array) -> jax.Array:
    return copula.logpdf(u)


_TASKS = {
    "draw": jax.jit(_draw, static_argnames="rows"),
    "gradient": jax.jit(_gradient, static_argnames="rows"),
    "logpdf": jax.jit(_logpdf),
    "eager draw": _draw,
    "eager logpdf": _logpdf,
}


@functools.lru_cache(maxsize=1)
def _call(case: Case) -> Callable[[], jax.Array]:
    jax.config.update("jax_enable_x64", case.dtype == "float64")
    task, copula = _TASKS[case.task], _copula(case)
    if case.task.endswith("logpdf"):
        u = np.random.default_rng(0).uniform(0.001, 0.999, (case.rows, case.dim))
        return functools.partial(task, copula, jax.device_put(u.astype(case.dtype)))
    return functools.partial(task, copula, jax.random.key(0), rows=case.rows)


def first_call(case: Case) -> tuple[float, np.ndarray]:
    """Its seconds, with any tracing and compiling, and its result."""
    call = _call(case)
    start = time.perf_counter()
    result = call().block_until_ready()
    return time.perf_counter() - start, np.asarray(result)


def take_turn(case: Case) -> float:
    """The mean seconds of a call, over as many as fill a turn."""
    call, calls, elapsed = _call(case), 0, 0.0
    start = time.perf_counter()
    while elapsed < TURN_SECONDS:
        call().block_until_ready()
        calls, elapsed = calls + 1, time.perf_counter() - start
    return elapsed / calls
