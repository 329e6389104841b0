"""How a public function enters lpjax's compiled code."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from lpjax._base.checks import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

_VECTOR_WIDTH = "xla_cpu_prefer_vector_width"


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's rules for ranks and types, whatever stricter ones a user has chosen."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


_stores: list[Any] = []


@contextlib.contextmanager
def storing_programs(folder: Path) -> Iterator[None]:
    """Keep in this folder what lpjax compiles for eager calls, in any thread."""
    from lpjax._backend.program_store import ProgramStore  # Keeps `import lpjax` light.

    _stores.append(ProgramStore(folder))
    try:
        yield
    finally:
        _stores.pop()


def _storable(function: Function, jitted: Any, static: tuple[int, ...], level: int) -> Function:
    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if not _stores or is_traced(arguments) or jax.device_count() > 1:
            return jitted(*arguments)
        moving = [value for at, value in enumerate(arguments) if at not in static]
        leaves, structure = jax.tree.flatten(moving)
        types = tuple((t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves))
        settings = (level, jax.enable_x64.value, jax.default_matmul_precision.value)
        call = (function, tuple(arguments[at] for at in static), structure, types, settings)
        program = _stores[-1].program(call, lambda: jitted.lower(*arguments).compile())
        return program(*moving) if program else jitted(*arguments)

    return cast(Function, run)


@jax.jit
def staging_probe() -> jax.Array:
    """It is a tracer inside `jit`, where even a call with concrete arguments is staged."""
    return jax.numpy.zeros(())


@functools.cache
def _known(option: str, value: bool | int) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(**wanted: bool | int) -> dict[str, bool | int]:
    """Those of these options that XLA knows, and the widest vectors unless the user has chosen."""
    # XLA stops at 256 bits by default. A processor without AVX-512 gets the same code either way.
    if _VECTOR_WIDTH not in os.environ.get("XLA_FLAGS", ""):
        wanted[_VECTOR_WIDTH] = 512
    return {name: value for name, value in wanted.items() if _known(name, value)}


def _nested_or_outermost(nested: Any, outermost: Callable[[], Function]) -> Function:
    """Only an outermost `jit` may have options. It is made late, since finding them compiles."""

    @functools.wraps(nested, updated=())
    def run(*arguments: Any) -> Any:
        is_nested = is_traced(arguments) or is_traced(staging_probe())
        return (nested if is_nested else outermost())(*arguments)

    return cast(Function, run)


def compiled(*static: int) -> Callable[[Function], Function]:
    """`jax.jit` under the standard rules, with the arguments at these positions static."""

    def decorate(function: Function) -> Function:
        standard = standard_promotion()(function)

        @functools.cache
        def outermost() -> Function:
            jitted = jax.jit(standard, static_argnums=static, compiler_options=_options())
            return _storable(function, jitted, static, level=2)

        return _nested_or_outermost(jax.jit(standard, static_argnums=static), outermost)

    return decorate


@functools.cache
def hastily_compiled(function: Function, *static: int, level: int = 0) -> Function:
    """`jax.jit` for work so small that optimising takes longer than all its runs.

    It cannot be called inside another `jit`. Level 0 compiles about three times as fast as usual,
    and runs up to four times as slowly. Level 1 saves a third, and runs as usual.
    """
    options = _options(
        xla_backend_optimization_level=level,
        xla_llvm_disable_expensive_passes=level == 0,
        xla_cpu_use_fusion_emitters=False,
    )
    jitted = jax.jit(function, static_argnums=static, compiler_options=options)
    return _storable(function, jitted, static, level)


def small_step(*static: int) -> Callable[[Function], Function]:
    """`jax.jit` for a function of a few numbers, in haste unless the call is traced."""

    def decorate(function: Function) -> Function:
        nested = jax.jit(function, static_argnums=static)
        return _nested_or_outermost(nested, lambda: hastily_compiled(function, *static))

    return decorate
