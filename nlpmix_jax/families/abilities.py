"""What a family may do beyond its core. `Family` inherits each ability with its defaults.

A method runs in compiled code unless its class says otherwise.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, Num, PyTree
from numpyro.distributions import Distribution

from nlpmix_jax.families.core import (
    Core,
    Params,
    Rows,
    Shared,
    Stats,
    Values,
    membership,
    takes_row_settings,
)
from nlpmix_jax.numerics.noise import Noise

Members = Float[Array, "slots n"] | None


class Decoding(Core):
    """From the sampler's units to the user's, on the host.

    `decode` and `restore` take NumPy or JAX arrays, traced or not, with any leading axes.
    """

    def log_jacobian(self, frame: pd.DataFrame) -> Float[np.ndarray, " n"]:
        """What to add to `log_likelihood` for a density in the data's own units."""
        return np.zeros(len(frame))

    def coords(self) -> dict[str, list[Any]]:
        """Labels for the axes named in `parameter_dims` and `shared_dims`."""
        return {"column": list(self.columns)}

    def decode(self, params: Params) -> Values:
        """Parameters as users see them."""
        return dict(params)

    def restore(self, values: Values) -> Params:
        """The inverse of `decode`."""
        return dict(values)

    def decode_rows(self, draws: Num[np.ndarray, "n p"]) -> pd.DataFrame:
        """Draws from `distribution`, as a table with the data's own labels."""
        return pd.DataFrame(draws, columns=list(self.columns) or None)

    def restore_rows(self, frame: pd.DataFrame) -> Float[np.ndarray, "n p"]:
        """The inverse of `decode_rows`, with NaN for missing cells."""
        return frame.apply(pd.to_numeric).to_numpy(dtype=np.float64, na_value=np.nan)


class Simulation(Core):
    """The model as NumPyro distributions in the data's units. These see the whole bound family."""

    # Whether only a table can say how many parameters a component has.
    needs_table: bool = False

    def component_prior(self, name: str, values: Values) -> Distribution:
        """The prior of a parameter given the shared and earlier ones. It may be a `Delta`."""
        raise NotImplementedError(f"{type(self).__name__} has no component_prior method.")

    @takes_row_settings
    def distribution(self, values: Values, **row_settings: Any) -> Distribution:
        """The distribution of a row, of event shape (columns,). `values` may have leading axes."""
        raise NotImplementedError(f"{type(self).__name__} has no distribution method.")


class Sharing(Core):
    """Random parameters that all the components have in common.

    `decode_shared` and `shared_prior` see the whole bound family.
    """

    # The axes of each decoded shared parameter.
    shared_dims: Mapping[str, tuple[str, ...]] = {}

    def initial_shared(self) -> Shared:
        """Where the shared parameters start."""
        return ()

    def update_shared(
        self,
        noise: Noise,
        shared: Shared,
        params: Params,
        stats: Stats,
        filled: Bool[Array, " slots"],
    ) -> Shared:
        """A Markov update of the shared parameters, given the filled slots only (FMG 5.2)."""
        return shared

    def loosen_shared(self, shared: Shared) -> Shared:
        """For early warm-up: values under which the clusters' shapes can differ most."""
        return shared

    def thicken_tails(self, shared: Shared) -> Shared:
        """For the start of warm-up: values with the heaviest tails, if those are learned."""
        return shared

    def decode_shared(self, shared: Shared) -> Values:
        """Shared parameters as users see them."""
        return {}

    def shared_prior(self, name: str) -> Distribution:
        """The prior of one of `shared_dims`."""
        raise NotImplementedError

    def shared_prior_given(self, name: str, values: Values) -> Distribution:
        """`shared_prior`, for a parameter whose prior depends on the earlier ones."""
        return self.shared_prior(name)


class Augmentation(Core):
    """Latent values in each row, such as missing cells or a t's precision."""

    def complete(self, noise: Noise, params: Params, rows: Rows, labels: Int[Array, " n"]) -> Rows:
        """Draw what is latent in each row, given its component. Label -1 marks padding."""
        return rows

    def update_collapsed(
        self, noise: Noise, shared: Shared, params: Params, total: Callable[[Callable], PyTree]
    ) -> tuple[Shared, Params]:
        """An optional Markov update with the rows' latent values integrated out.

        `total(term)` sums `term(rows, labels)` over all the data.
        """
        return shared, params


class Conjugacy(Core):
    """A component's parameters integrated out."""

    def log_marginal(self, shared: Shared, stats: Stats) -> Float[Array, " slots"]:
        """log p(each slot's rows | shared), 0 if empty. Factors of single rows may be left out."""
        raise NotImplementedError

    def log_predictive(self, shared: Shared, stats: Stats, row: Stats) -> Float[Array, " slots"]:
        """log p(row | each slot's rows), up to a term that all slots share.

        `row` holds one row's stats, repeated for each slot.
        """
        return self.log_marginal(shared, self.merge(stats, row)) - self.log_marginal(shared, stats)


class Splitting(Conjugacy):
    """Splits and merges of clusters. The defaults are right for a conjugate family."""

    def propose(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        """Parameters for new clusters, drawn without reference to any current ones."""
        return self.update(noise, shared, None, stats)

    def estimate(self, noise: Noise, shared: Shared, stats: Stats) -> Params:
        """Any parameters that fit the stats well, to start a chain or propose a split."""
        return self.propose(noise, shared, stats)

    def log_guide(
        self, noise: Noise, shared: Shared, stats: Stats, rows: Rows, members: Members = None
    ) -> Float[Array, "slots n"]:
        """Roughly log p(row | each slot's rows). It steers proposals, so it need not be exact.

        Only a family that `can_reseat` is given `members`: the share of each row, from 0 to 1, to
        leave out of its one slot.
        """
        return self.log_likelihood(self.estimate(noise, shared, stats), rows)

    def log_importance(
        self, shared: Shared, params: Params, stats: Stats
    ) -> Float[Array, " slots"]:
        """Each filled slot's log likelihood and prior, less the log density of `propose`."""
        return self.log_marginal(shared, stats)

    def log_split_ratio(
        self, shared: Shared, params: Params, trio: Stats, others: Stats
    ) -> Float[Array, ""]:
        """The family's part of the log acceptance ratio for splitting slot 2 into slots 0 and 1.

        `others` holds the stats of every other cluster.
        """
        first, second, whole = self.log_importance(shared, params, trio)
        return first + second - whole


class Tuning(Core):
    """Choices that change how fast a chain runs or settles, and never its target."""

    # How many components `log_likelihood` is given at a time on a CPU; None for all slots.
    block_size: int | None = 8
    # How many splits and merges are tried at once, at most.
    most_attempts: int = 8

    def embed(self, rows: Rows) -> Float[Array, "features n"]:
        """Coordinates for the k-means start."""
        leaf = jax.tree.leaves(rows)[0]
        return jnp.reshape(leaf, (-1, leaf.shape[-1])).astype(jnp.result_type(float))

    def summarize_labels(self, rows: Rows, labels: Int[Array, " n"], slots: int) -> Stats:
        """`summarize`, for a family that has a faster way from the labels themselves."""
        return self.summarize(rows, membership(labels, slots))

    def summarize_overlapping(self, rows: Rows, members: Float[Array, "slots n"]) -> Stats:
        """`summarize`, where a row may be in several slots."""
        each = jax.vmap(lambda own: self.summarize(rows, own[None]))(members)
        return jax.tree.map(lambda leaf: leaf[:, 0], each)
