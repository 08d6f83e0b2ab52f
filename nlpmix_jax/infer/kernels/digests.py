"""Telling whether a model, its arguments or a value that it reads have changed."""

import secrets
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree
from numpyro.primitives import Messenger

from nlpmix_jax.distributions.weights import MixingWeights
from nlpmix_jax.families.base import Family, membership
from nlpmix_jax.infer.kernels.family_mixture import Binding, FamilyMixture
from nlpmix_jax.infer.kernels.program import Call, Message, placeholder, unwrap
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.programs.captured import forget_stale_constants, snapshot
from nlpmix_jax.programs.contents import digest_of
from nlpmix_jax.programs.fingerprints import fingerprint
from nlpmix_jax.samplers.weights_prior import behaviour


def digest(value: Any) -> str:
    """Its fingerprint, with code taken by name; or a new token if it cannot be read."""
    return fingerprint(value, code_by_name=True) or secrets.token_hex()


def own_copy(tree: PyTree) -> PyTree:
    """The same arguments, with copies of the arrays and tables that could be changed in place."""
    mutable = (np.ndarray, pd.DataFrame, pd.Series, pd.api.extensions.ExtensionArray)
    return jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, mutable) else leaf, tree, is_leaf=_is_argument
    )


def leaves_of(tree: PyTree) -> list[Any]:
    """The objects in these arguments, inside any lists, tuples and dicts."""
    return jax.tree.leaves(tree, is_leaf=_is_argument)


def _is_argument(node: Any) -> bool:
    # Families and distributions are pytrees too, but lose attributes when they are rebuilt.
    return type(node) not in (list, tuple, dict)


class CheckedCall:
    """A model with its arguments, and what they were when a run began."""

    def __init__(self, given: Call) -> None:
        self.call = Call(given.model, *own_copy(given[1:]))
        self.is_double = jnp.result_type(float) == jnp.float64
        self.arguments, self.traced = digest(given[1:]), self._trace(self.call)
        self._snapshot = self.call

    def matches(self, other: "CheckedCall") -> bool:
        """Whether both are sure to give the same posterior."""
        mine, theirs = ((each.arguments, each.traced, each.is_double) for each in (self, other))
        return self.traced is not None and mine == theirs

    def has_changed(self) -> bool:
        """Whether the model may now compute something else from the same arguments."""
        return self.traced is None or self._trace(self.call) != self.traced

    def preserve(self) -> None:
        """Copy what the model reads, for `as_fitted`."""
        arrays = (leaf for leaf in leaves_of(self.call[1:]) if hasattr(leaf, "shape"))
        self._snapshot = snapshot(self.call, shared=tuple(arrays))

    def as_fitted(self) -> Call:
        """The call, or its copy if a value that the model reads has changed since."""
        if not self.has_changed():
            return self.call
        if self.traced is not None and self._trace(self._snapshot) != self.traced:
            warnings.warn(
                "The model reads a value that has changed since the run and that could not be "
                "copied, such as an attribute of a class. This answer uses the new value. Pass "
                "such values to the model as arguments.",
                stacklevel=2,
            )
        return self._snapshot

    @usual_settings()
    def _trace(self, call: Call) -> str | None:
        """A fingerprint of every site's density, or None if the model cannot be traced."""
        reader = _Densities()

        def run(key: Array) -> list[PyTree]:
            reader.noise = Noise.from_key(key)
            call.run(reader)
            return reader.terms

        forget_stale_constants(call)
        try:
            with jax.enable_x64(self.is_double):
                traced = digest_of(jax.jit(run).trace(jax.ShapeDtypeStruct((2,), np.uint32)))
        except Exception:  # The checks that follow say what is wrong with such a model.
            return None
        return traced and fingerprint((traced, reader.facts), code_by_name=True)


class _Densities(Messenger):
    """Collects what each site computes, and what a trace would not show of it."""

    noise: Noise

    def __init__(self) -> None:
        super().__init__()
        self.terms: list[PyTree] = []
        self.facts: list[Any] = []

    def process_message(self, msg: Message) -> None:
        plates = [(frame.name, frame.size, frame.dim) for frame in msg.get("cond_indep_stack", ())]
        self.facts.append((msg["type"], msg.get("name"), plates, msg.get("is_observed")))
        if msg["type"] == "deterministic":
            self.terms.append(msg["value"])
        if msg["type"] != "sample":
            return
        base = unwrap(msg["fn"])
        self.facts.append((type(msg["fn"]), type(base)))
        if msg["value"] is None:
            msg["value"] = placeholder(msg)
        if isinstance(base, FamilyMixture):
            self.facts.append(vars(base.binding))
            self.terms += [base.weights, _family_behaviour(base.binding, self.noise)]
        elif isinstance(base, MixingWeights):
            self.terms += [behaviour(base), msg["scale"]]
        elif "mixture_parameter" not in msg["infer"]:
            value = jnp.asarray(msg["value"])
            try:
                self.terms += [value, msg["scale"], msg["fn"].log_prob(value)]
            except NotImplementedError:
                self.terms += [value, msg["fn"].sample(jax.random.key(0))]


def _family_behaviour(binding: Binding, noise: Noise) -> list[PyTree]:
    """What a family of the user's own computes in a sweep. A built-in one reads only its fields."""
    family: Family = binding.family
    if binding.frame is None or fingerprint(jax.tree.structure(family)) is not None:
        return []
    forget_stale_constants(family)
    family, rows = jax.tree.map(jnp.asarray, (family, family.encode_fitted(binding.frame)))
    labels, shared = jnp.arange(len(binding.frame)) % 3, family.initial_shared()
    stats = family.summarize(rows, membership(labels, 3))
    params = family.update(noise, shared, family.estimate(noise, shared, stats), stats)
    return [
        family.merge(stats, stats),
        family.log_likelihood(params, rows),
        family.complete(noise, params, rows, labels),
        family.update_shared(noise, shared, params, stats, jnp.ones(3, bool)),
        family.update_collapsed(noise, shared, params, lambda term: term(rows, labels)),
        family.log_marginal(shared, stats) if family.is_conjugate else None,
        family.log_split_ratio(shared, params, stats, stats) if family.can_split else None,
    ]
