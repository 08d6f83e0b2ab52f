"""What `select`, `mode`, repulsion and `variable_relevance` ask of a family.

`Family` inherits each ability with its defaults.
"""

from typing import ClassVar, Self

import pandas as pd
from numpyro.distributions import Distribution

from nlpmix_jax.families.abilities import Sharing
from nlpmix_jax.families.conjugate_laws import Laws
from nlpmix_jax.families.core import Core, Params, Shared, Stats, Values
from nlpmix_jax.families.declarations import overrides
from nlpmix_jax.families.derived_laws import DerivedLaws
from nlpmix_jax.families.projection import Projection
from nlpmix_jax.families.repeller import Repeller


class Evidence(Sharing):
    """Evidence and modes. A conjugate family needs only `component_posterior`."""

    # Laws written out for speed, which take the place of `component_posterior`.
    laws_type: ClassVar[type[Laws] | None] = None
    # Whether a row has a probability and not a density. Needed to compare different families.
    is_discrete: ClassVar[bool | None] = None

    def component_posterior(self, name: str, values: Values, stats: Stats) -> Distribution:
        """The distribution of one decoded parameter, given the earlier ones and one slot's stats.

        The stats have no slot axis, and are all zero for the prior. This sees the whole bound
        family, and its arguments are traced.
        """
        raise NotImplementedError

    def conjugate_laws(self) -> Laws:
        """The conjugate distributions of this very model. Raises `TypeError` if it has none."""
        own, name = type(self), type(self).__name__
        owner = next(
            each for each in own.__mro__ if {"laws_type", "component_posterior"} & set(vars(each))
        )
        if owner is Evidence:
            raise TypeError(
                "select and mode need a conjugate family with a component_posterior method, and "
                f"{name} has none. With that family, nlpmix_jax.sample gives P(K | y)."
            )
        laws_type = vars(owner).get("laws_type")
        if laws_type is None:
            return DerivedLaws(self)
        if changed := overrides(own, owner):
            heirs = (each for each in own.__mro__ if issubclass(each, owner))
            parent = next(each for each in heirs if not overrides(each, owner)).__name__
            raise TypeError(
                f"{name} overrides {', '.join(changed)}, so the evidence and modes of {parent} may "
                "not be its own. Give it a component_posterior method, or use nlpmix_jax.sample. "
                f"If its model is still that of {parent}, set laws_type = {parent}.laws_type in it."
            )
        return laws_type(self)

    def bind_local(self, frame: pd.DataFrame) -> Self:
        """`bind`, with the defaults for comparing models without repulsion (FSR's g^L)."""
        return self.bind(frame)

    def component_size(self, num_columns: int) -> int:
        """The parameters of a component that FSR's default q counts."""
        return num_columns

    def model_label(self) -> str:
        """What the table of `select` calls this family."""
        return type(self).__name__

    def with_one_component(self) -> Self:
        """The family, with a fixed value for each setting that one component makes moot."""
        return self

    def shared_in(self, params: Params) -> Shared:
        """The shared parameters, from the copies that `params` hold."""
        return self.initial_shared()


class Repelling(Core):
    """Non-local priors."""

    def repeller(self, kind: str) -> Repeller:
        """The family's distances, constants and proposals under this kind of penalty."""
        raise ValueError(
            f"Repulsion needs a Normal, StudentT or Binomial family; got {type(self).__name__}. "
            "Use one of those, or pass repulsion=None."
        )

    def at_hyperparameters(self, shared: Shared) -> Core | None:
        """The family at these `shared`, if they are all hyperparameters that no penalty reads."""
        return None


class Projecting(Core):
    """Which variables tell the clusters apart. This runs on the host."""

    def projection(self, frame: pd.DataFrame) -> Projection:
        """For each variable, how far the clusters are from the closest single distribution."""
        raise TypeError(
            f"variable_relevance has no projection for {type(self).__name__}. It takes the "
            "Normal, StudentT, Binomial, Poisson, Categorical and Multinomial families."
        )
