"""JAX's settings for one thread. Nothing here changes a global one."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from nlpmix_jax.numerics.machine import AS_ACCELERATOR

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Suspend the checks that a user may have turned on for their own code.

    This library broadcasts, mixes types and marks what is unfinished with NaN on purpose. Matrix
    products get full precision, those in a user's model too, as a GPU's default is lower.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.default_matmul_precision("highest"),
    ):
        yield


def in_this_context(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` for another thread, which JAX's context managers would not otherwise reach."""
    settings: tuple[Any, ...] = (
        jax.enable_x64,
        jax.default_device,
        jax.log_compiles,
        AS_ACCELERATOR,
    )
    values = [setting.value for setting in settings]

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with usual_settings(), contextlib.ExitStack() as stack:
            for setting, value in zip(settings, values, strict=True):
                stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return call
