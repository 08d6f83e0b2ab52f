"""Running on the CPU what an accelerator would run."""

import jax

from nlpmix_jax.numerics.machine import AS_ACCELERATOR


def on(device):
    """A context in which the branches of "cpu" or of "accelerator" are taken."""
    return AS_ACCELERATOR({"cpu": False, "accelerator": True}[device])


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
