"""The package's public names, as lines like `sample(y, family=None, ...)` or `Mode.weights`.

Each api.txt in tests/data/released is what this file prints with that release first on the path.
"""

import ast
import functools
import importlib
import inspect
import re
import textwrap

import nlpmix_jax as nm

# Classes that the public functions hand out, where the first release's pickles look for them.
HANDED_OUT = {
    "Components": "posterior.components",
    "CredibleBall": "posterior.partitions",
    "Model": "samplers.model",
    "Noise": "numerics.noise",
    "Relabeled": "posterior.relabel",
    "Summary": "posterior.summary",
}
# What the docs promise of things whose other members are internal.
DOCUMENTED = {
    "Model": ["family"],
    "Noise": ["fork", "key", "normal", "uniform"],
    "samplers.State": [],
}
# Attributes that no docstring lists.
UNLISTED = {"Posterior": ["allocation_stride", "attrs"]}
SAMPLER_FUNCTIONS = ["init", "step"]


def find(path):
    """The object that a line names."""
    first, *rest = path.split(".")
    home = importlib.import_module(f"nlpmix_jax.{HANDED_OUT[first]}") if first in HANDED_OUT else nm
    return functools.reduce(getattr, [first, *rest], home)


def signature(function):
    """The parameters without their annotations, as Python source."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def parameters(source):
    """The name, kind and default of each parameter of a `signature`."""
    found = inspect.signature(eval(f"lambda {source[1:-1]}: None", {})).parameters.values()
    return [(each.name, each.kind, each.default) for each in found]


def own_classes(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("nlpmix_jax")]


def attributes(kind):
    """Every name that a class defines, declares as a field or assigns to `self`."""
    names = set(dir(kind)) | set(getattr(kind, "__dataclass_fields__", ()))
    for base in own_classes(kind):
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            is_store = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_store and getattr(node.value, "id", None) == "self":
                names.add(node.attr)
    return names


def _members(path, owner):
    if path in DOCUMENTED:
        return DOCUMENTED[path]
    if inspect.ismodule(owner):
        return getattr(owner, "__all__", SAMPLER_FUNCTIONS)
    names = {name for base in own_classes(owner) for name in vars(base)}
    if issubclass(owner, nm.families.Family) and owner is not nm.families.Family:
        # Of a built-in family's methods, only these take arguments that `Family` does not list.
        names &= {"encode", "distribution"}
    section = (inspect.getdoc(owner) or "").partition("Attributes:\n")[2]
    for listed in re.findall(r"^    (\w+(?:, \w+)*):", section, re.M):
        names.update(listed.split(", "))
    names.update(getattr(owner, "__dataclass_fields__", ()), UNLISTED.get(path, ()))
    return sorted(name for name in names if not name.startswith(("_", "pytree_")))


def _lines(path):
    value = find(path)
    is_built = inspect.isclass(value) and not issubclass(value, Warning)
    is_opaque = path in DOCUMENTED or path in HANDED_OUT
    is_called = inspect.isroutine(value) or (is_built and not is_opaque)
    yield path + signature(value) if is_called else path
    if inspect.ismodule(value) or is_built:
        for name in _members(path, value):
            member = getattr(value, name, None)
            is_attribute = is_built and not (inspect.isfunction(member) or inspect.ismethod(member))
            yield from [f"{path}.{name}"] if is_attribute else _lines(f"{path}.{name}")


if __name__ == "__main__":
    for name in [*nm.__all__, *HANDED_OUT]:
        print(*_lines(name), sep="\n")
