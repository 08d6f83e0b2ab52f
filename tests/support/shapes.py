"""A type checker for jaxtyping's import hook, which checks shapes and dtypes and nothing else.

General checkers also insist on the array's class, and here NumPy and JAX arrays stand in for each
other, as they do in JAX.
"""

import functools
import inspect
import types
import typing

from jaxtyping import AbstractArray, Int, Integer


def check(function):
    """Raise `TypeError` if an argument or the result is an array of another shape or dtype."""
    signature = inspect.signature(function)
    named = {
        name: each.annotation
        for name, each in signature.parameters.items()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }

    @functools.wraps(function)
    def checked(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            _require(function, name, value, named.get(name))
        result = function(*args, **kwargs)
        _require(function, "result", result, signature.return_annotation)
        return result

    return checked


def _require(function, name, value, annotation):
    if not matches(value, annotation):
        raise TypeError(f"{function.__qualname__}: {name} is not {annotation}")


def matches(value, annotation):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is tuple and isinstance(value, tuple) and ... not in parts:
        return len(value) == len(parts) and all(map(matches, value, parts))
    options = parts if origin in (typing.Union, types.UnionType) else (annotation,)
    arrays = [each for each in options if _is_array_type(each)]
    if not (arrays and hasattr(value, "shape") and hasattr(value, "dtype")):
        return True
    is_number = value.shape == () and bool({int, float, bool} & set(options))
    return any(isinstance(value, _of_any_class(each)) for each in arrays) or is_number


def _is_array_type(annotation):
    return isinstance(annotation, type) and issubclass(annotation, AbstractArray)


@functools.cache
def _of_any_class(annotation):
    # The package's `Int` covers labels, which are stored unsigned.
    dtype = Integer if annotation.dtype is Int else annotation.dtype
    return dtype[typing.Any, annotation.dim_str]
