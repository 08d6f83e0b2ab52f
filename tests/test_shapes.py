"""The checker behind `--check-shapes` refuses what an annotation rules out."""

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Array, Float, Int, jaxtyped

from nlpmix_jax.numerics import linalg
from tests.support.shapes import check


@jaxtyped(typechecker=check)
def pick(
    table: Float[Array, "slots n"], labels: Int[Array, " n"] | None, extra: int = 0
) -> tuple[Float[Array, " slots"], int]:
    return np.zeros(len(table) + extra), extra


def test_numpy_and_jax_arrays_of_the_stated_shapes_pass():
    assert pick(np.zeros((2, 3)), jnp.zeros(3, np.uint8))[0].shape == (2,)
    assert pick(jnp.zeros((2, 3)), None)[1] == 0


@pytest.mark.parametrize(
    "arguments",
    [
        (np.zeros(3), None),
        (np.zeros((2, 3)), np.zeros(2, int)),
        (np.zeros((2, 3)), np.zeros(3)),
        (np.zeros((2, 3)), None, 1),
    ],
)
def test_another_rank_length_dtype_or_result_fails(arguments):
    with pytest.raises(TypeError, match="Type-check error"):
        pick(*arguments)


def test_the_option_reaches_the_package(request):
    is_wrapped = hasattr(linalg.apply, "__wrapped__")
    assert is_wrapped == request.config.getoption("--check-shapes")
