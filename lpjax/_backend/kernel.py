"""Loads the compiled kernel, and decides for each program whether it can run there."""

import contextlib
import ctypes
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from lpjax._backend.compiling import standard_promotion

Tree = TypeVar("Tree")

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_chosen: list[str | None] = []


def _path(name: str) -> str | None:
    # An editable install keeps built files in a second folder of the package.
    folders = sys.modules["lpjax._backend"].__path__
    paths = (Path(folder, f"kernel_{name}.so") for folder in folders)
    return next((str(path) for path in paths if path.is_file()), None)


@functools.cache
def available() -> tuple[str, ...]:
    """The instruction sets that were built and that this processor has, the widest last."""
    if (baseline := _path("baseline")) is None:
        return ()
    try:
        count = ctypes.CDLL(baseline).lpjax_instruction_sets()
        names = tuple(filter(_path, INSTRUCTION_SETS[:count]))
        for name in names:
            handler = jax.ffi.pycapsule(ctypes.CDLL(_path(name)).lpjax_draw)
            jax.ffi.register_ffi_target(target(name), handler, platform="cpu")
    except (OSError, jax.errors.JaxRuntimeError) as error:
        warnings.warn(f"lpjax runs on JAX alone, as its kernel did not load: {error}", stacklevel=1)
        return ()
    return names


def target(instruction_set: str) -> str:
    return f"lpjax_draw_{instruction_set}"


@functools.cache
def _from_environment() -> str | None:
    setting = os.environ.get("LPJAX_KERNEL") or "1"
    if setting == "0":
        return None
    if setting == "1":
        return available()[-1] if available() else None
    if setting not in available():
        allowed = ", ".join(("0", "1", *available()))
        raise ValueError(f"LPJAX_KERNEL = {setting!r} must be one of {allowed} on this machine")
    return setting


def in_use() -> str | None:
    """The kernel's instruction set, or None if JAX draws everything."""
    return _chosen[-1] if _chosen else _from_environment()


@contextlib.contextmanager
def using(instruction_set: str | None) -> Iterator[None]:
    """For tests and benchmarks. A function that `jit` has traced already keeps its route."""
    available()
    _chosen.append(instruction_set)
    try:
        yield
    finally:
        _chosen.pop()


def description() -> str:
    if in_use():
        return f"compiled kernel for {in_use()}"
    return "JAX alone: " + ("LPJAX_KERNEL is 0" if available() else "no kernel is installed")


_choice = Primitive("lpjax_kernel_or_jax")
_choice.multiple_results = True


def kernel_or_jax(
    by_kernel: Callable[..., Tree], by_jax: Callable[..., Tree], *inputs: Any, load: float = 1
) -> Tree:
    """One of two functions with the same results, which must not close over traced values.

    The choice is made when the program is lowered, so `by_jax` is traced only if it is needed.
    Neither is differentiated. The kernel needs a `load` of 1, which each `vmap` multiplies.
    """
    leaves, structure = jax.tree.flatten(inputs)
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]
    if any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes):
        return by_jax(*inputs)
    x64 = jax.enable_x64.value

    def flat(function: Callable[..., Tree]) -> Callable[..., list[Any]]:
        def run(*leaves: Any) -> list[Any]:
            with jax.enable_x64(x64), standard_promotion():
                return jax.tree.leaves(function(*structure.unflatten(leaves)))

        return run

    program, shapes = jax.make_jaxpr(by_kernel, return_shape=True)(*inputs)
    routes, types = (flat(by_kernel), flat(by_jax)), tuple(program.out_avals)
    results = _choice.bind(*leaves, routes=routes, types=types, load=load)
    return jax.tree.structure(shapes).unflatten(results)


def _runs_kernel(context: Any) -> bool:
    """An exported program cannot hold the kernel, and XLA cannot split it among devices."""
    try:  # JAX documents none of these fields.
        if context.module_context.lowering_parameters.for_export:
            return False
        axes = context.module_context.axis_context
        if hasattr(axes, "manual_axes"):
            return axes.manual_axes >= set(axes.mesh.axis_names)
        return axes.num_devices == 1
    except AttributeError:
        return False


def _lower(on_cpu: bool, context: Any, *operands: Any, routes: Any, types: Any, load: float) -> Any:
    route = routes[0 if on_cpu and load >= 1 and _runs_kernel(context) else 1]
    return mlir.lower_fun(route)(context, *operands)


def _for_members(arrays: Any, axes: Any, *, routes: Any, types: Any, load: float) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    load = 0 if jax.export.is_symbolic_dim(size) else load * size
    by_kernel, by_jax = (jax.vmap(route, tuple(axes)) for route in routes)
    return kernel_or_jax(by_kernel, by_jax, *arrays, load=load), [0] * len(types)


def _eagerly(*arrays: Any, **parameters: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_choice.bind, **parameters))(*arrays)


_choice.def_impl(_eagerly)
_choice.def_abstract_eval(lambda *_, routes, types, load: types)
batching.primitive_batchers[_choice] = _for_members
mlir.register_lowering(_choice, functools.partial(_lower, False))
mlir.register_lowering(_choice, functools.partial(_lower, True), "cpu")
