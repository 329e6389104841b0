"""`lax`'s loops and `cond`, in forms that pass the type checks inside a user's `shard_map`.

There a value that starts constant and comes to vary by device has changed its type. These
functions find the final type first. Elsewhere they are `lax`'s own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

State = TypeVar("State")


def _inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _traced_once(function: Callable[..., State]) -> Callable[..., State]:
    """Finding the types calls a body several times, and nested loops would multiply that."""
    return jax.jit(function) if _inside_shard_map() else function


def _varying_axes(aval: Any) -> frozenset[str]:
    return aval.manual_axis_type.varying


def _types_of(function: Callable[[], Any]) -> list[frozenset[str]]:
    return [_varying_axes(aval) for aval in jax.make_jaxpr(function)().out_avals]


def _varying_over(tree: State, types: list[frozenset[str]]) -> State:
    leaves, structure = jax.tree.flatten(tree)
    missing = (axes - _varying_axes(jax.typeof(x)) for x, axes in zip(leaves, types, strict=True))
    return structure.unflatten(
        lax.pcast(x, tuple(sorted(axes)), to="varying") if axes else x
        for x, axes in zip(leaves, missing, strict=True)
    )


def _typed_for(step: Callable[[State], State], state: State) -> tuple[State, Callable[..., Any]]:
    """The state in the type that every round keeps, and the function that gives that type."""
    if not _inside_shard_map():
        return state, lambda same: same
    types = [_varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(state)]
    while True:
        after = _types_of(lambda now=state: step(now))
        if all(new <= old for new, old in zip(after, types, strict=True)):
            return state, functools.partial(_varying_over, types=types)
        types = [new | old for new, old in zip(after, types, strict=True)]
        state = _varying_over(state, types)


def in_final_type(step: Callable[[State], State], state: State) -> State:
    """The state in the type that it has after any number of steps."""
    return _typed_for(step, state)[0]


def in_one_type(tree: State) -> State:
    """The tree with each leaf varying by device wherever any of them does."""
    types = [_varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)]
    return _varying_over(tree, [frozenset().union(*types)] * len(types))


def while_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    step = _traced_once(step)
    state, typed = _typed_for(step, state)
    return lax.while_loop(going, lambda now: typed(step(now)), state)


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, entries: Any, **options: Any
) -> tuple[State, Any]:
    step = _traced_once(step)

    def first_entry(array: Array) -> Array:
        return jnp.sum(array[:1], axis=0, dtype=array.dtype)  # Also of no entries.

    state, typed = _typed_for(lambda now: step(now, jax.tree.map(first_entry, entries))[0], state)

    def typed_step(now: State, entry: Any) -> tuple[State, Any]:
        after, output = step(now, entry)
        return typed(after), output

    return lax.scan(typed_step, state, entries, **options)


def repeat(count: int, step: Callable[[State], State], state: State) -> State:
    return scan(lambda now, _: (step(now), None), state, None, length=count)[0]


def cond(flag: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """One of two branches. Only one is compiled if `flag` is a Python bool."""
    if isinstance(flag, bool):
        return if_true() if flag else if_false()
    if not _inside_shard_map():
        return lax.cond(flag, if_true, if_false)
    if_true, if_false = _traced_once(if_true), _traced_once(if_false)
    own = _varying_axes(jax.typeof(flag))
    types = [own | a | b for a, b in zip(_types_of(if_true), _types_of(if_false), strict=True)]
    return lax.cond(
        flag, lambda: _varying_over(if_true(), types), lambda: _varying_over(if_false(), types)
    )


def either(flag: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """One of two costly branches. In a batch, each runs only if some member takes it."""
    if isinstance(flag, bool):
        return if_true() if flag else if_false()

    def only_if(wanted: Array, branch: Callable[[], State]) -> State:
        branch = recomputed(branch)  # Else the branch that is not taken fills arrays with zeros.
        blank = functools.partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(branch))
        # The inner one keeps a NaN out of the derivatives of the members that do not take it.
        return cond(any_left(wanted), lambda: cond(wanted, branch, blank), blank)

    both = only_if(flag, if_true), only_if(jnp.logical_not(flag), if_false)
    return jax.tree.map(functools.partial(jnp.where, flag), *both)


def shortcut(allowed: Any, short: Callable[[], State], general: Callable[[], State]) -> State:
    """`cond` for two ways to one result. A batch takes the short one if all its members may."""
    return cond(allowed if isinstance(allowed, bool) else ~any_left(~allowed), short, general)


def recomputed(function: Callable[..., State], keep: str | None = None) -> Callable[..., State]:
    """For the body of a loop: reverse mode runs it again in place of keeping its arrays.

    Those that `checkpoint_name` has called `keep` are kept.
    """
    policy = jax.checkpoint_policies.save_only_these_names(keep) if keep else None
    # Without `jit`, `checkify` fails on a body that holds constants.
    return jax.checkpoint(jax.jit(function), prevent_cse=False, policy=policy)  # pyright: ignore[reportPrivateImportUsage]


@jax.custom_batching.custom_vmap
def any_left(pending: Array) -> Array:
    """`any`, taken over the axes of `vmap` too.

    For loops whose body leaves finished entries alone. With a batched condition, `while_loop`
    would copy its whole state in every round.
    """
    return jnp.any(pending)


@any_left.def_vmap
def _any_left_vmap(size: int, batched: Any, pending: Array) -> tuple[Array, bool]:
    return any_left(pending), False
