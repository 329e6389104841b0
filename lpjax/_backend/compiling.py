"""How a public function enters lpjax's compiled code."""

import bisect
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import jax

from lpjax._base.checks import is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

FULL = 2
"""The usual level of optimisation."""

_VECTOR_WIDTH = "xla_cpu_prefer_vector_width"
_stores: list[Any] = []


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's rules for ranks and types, whatever stricter ones a user has chosen."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def storing_programs(folder: Path) -> Iterator[None]:
    """Keep in this folder what lpjax compiles for eager calls, in any thread."""
    from lpjax._backend.program_store import ProgramStore  # Keeps `import lpjax` light.

    _stores.append(ProgramStore(folder))
    try:
        yield
    finally:
        _stores.pop()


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


def _options(level: int) -> dict[str, bool | int]:
    """XLA's options for a level of optimisation, with the widest vectors unless the user chose."""
    wanted: dict[str, bool | int] = {}
    if level < FULL:
        wanted["xla_backend_optimization_level"] = level
        wanted["xla_llvm_disable_expensive_passes"] = level == 0
        wanted["xla_cpu_use_fusion_emitters"] = False
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    # XLA stops at 256 bits by default. A processor without AVX-512 gets the same code either way.
    if _VECTOR_WIDTH not in os.environ.get("XLA_FLAGS", ""):
        wanted[_VECTOR_WIDTH] = 512
    return {name: value for name, value in wanted.items() if _known(name, value)}


def level_for(values: int) -> int:
    """The level of optimisation that a program is worth if it runs some dozen times on so many."""
    return bisect.bisect_left((30_000, 1_000_000), values)


def compiled(
    *static: int, level: int | Callable[..., int] = FULL
) -> Callable[[Function], Function]:
    """`jax.jit` under the standard rules of promotion, with these positional arguments static.

    An eager call also gets lpjax's compiler options, and goes through the store of programs if one
    is open. Inside a transformation it is a plain `jit`, as only the outermost may have options.

    Args:
        static: The positions of the static arguments.
        level: How much XLA optimises an eager call. The lower levels are for work so small that
            compiling takes longer than all its runs. Level 0 compiles about three times as fast as
            `FULL`, and runs up to four times as slowly. Level 1 saves a third, and runs as usual.
            It may be a function of the call's arguments.
    """

    def decorate(function: Function) -> Function:
        standard = standard_promotion()(function)
        nested = jax.jit(standard, static_argnums=static)

        @functools.cache  # Made at the first call, since finding the options compiles.
        def outermost(level: int) -> Any:
            return jax.jit(standard, static_argnums=static, compiler_options=_options(level))

        def stored(level: int, arguments: tuple[Any, ...]) -> Any:
            dynamic = [value for at, value in enumerate(arguments) if at not in static]
            leaves, structure = jax.tree.flatten(dynamic)
            types = tuple((t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves))
            settings = (level, jax.enable_x64.value, jax.default_matmul_precision.value)
            call = (function, tuple(arguments[at] for at in static), structure, types, settings)
            jitted = outermost(level)
            program = _stores[-1].program(call, lambda: jitted.lower(*arguments).compile())
            return program(*dynamic) if program else jitted(*arguments)

        @functools.wraps(nested, updated=())
        def run(*arguments: Any) -> Any:
            if is_traced(arguments) or is_traced(staging_probe()):
                return nested(*arguments)
            chosen = level if isinstance(level, int) else level(*arguments)
            if _stores and jax.device_count() == 1:
                return stored(chosen, arguments)
            return outermost(chosen)(*arguments)

        return cast(Function, run)

    return decorate
