"""Running on the CPU what an accelerator would run, and on a GPU if there is one."""

import contextlib

import jax
import pytest

from nlpmix_jax.families.normals import gaussian
from nlpmix_jax.numerics import batching, draws, linalg
from nlpmix_jax.numerics.machine import AS_ACCELERATOR
from nlpmix_jax.samplers import allocation, model


@contextlib.contextmanager
def on(device):
    """Take the branches of a "cpu" or of an "accelerator", or run on a real "gpu".

    With " long" after it, a few rows take the branches of a long table.
    """
    kind, _, length = device.partition(" ")
    with contextlib.ExitStack() as stack:
        if length:
            as_a_long_table(stack.enter_context(pytest.MonkeyPatch.context()))
        if kind == "gpu" and jax.default_backend() != "gpu":
            pytest.skip("there is no GPU")
        if jax.default_backend() != "cpu":
            stack.enter_context(jax.default_device("gpu" if kind == "gpu" else "cpu"))
        stack.enter_context(AS_ACCELERATOR(kind == "accelerator"))
        yield


def as_a_long_table(patch):
    patch.setattr(model, "_LONG_PASS", 0)
    # Three does not divide the slots, so the last block overhangs.
    patch.setattr(allocation, "_BLOCK", 3)
    patch.setattr(batching, "_BLOCK", 3)
    patch.setattr(linalg, "_LONG_SUM", 7)
    patch.setattr(linalg, "_SUMMED_ROWS", 4)
    patch.setattr(gaussian, "_FEW_TERMS", 0)
    patch.setattr(gaussian, "_UNROLLED_COLUMNS", (0, 0))
    patch.setattr(draws, "_FEW_GAMMAS", 0)


def equations(jaxpr):
    """Every equation of a program, those inside its loops and branches too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner := getattr(inner, "jaxpr", inner), "eqns"):
                yield from equations(inner)


def assert_full_precision(jaxpr):
    """The program has matrix products, and each asks for full precision."""
    products = [each for each in equations(jaxpr) if each.primitive.name == "dot_general"]
    highest = (jax.lax.Precision.HIGHEST,) * 2
    assert products
    assert [each for each in products if each.params["precision"] != highest] == []
