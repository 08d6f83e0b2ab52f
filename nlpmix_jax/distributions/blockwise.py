"""Independent Dirichlet, categorical and multinomial variables on blocks of unequal size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import constraints, transforms

from nlpmix_jax.numerics import count_draws
from nlpmix_jax.numerics.blocks import Blocks


class BlockSimplex(constraints.Constraint):
    """Vectors that are a simplex in each block."""

    event_dim = 1

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks

    def __call__(self, value: Any) -> Bool[Array, "*batch"]:
        return (value >= 0).all(-1) & (jnp.abs(self.blocks.sum(value) - 1) < 1e-5).all(-1)

    def feasible_like(self, prototype: Any) -> Float[Array, "*batch cells"]:
        return jnp.broadcast_to(1.0 / self.blocks.sizes[self.blocks.index], prototype.shape)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"blocks": self.blocks})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, BlockSimplex) and self.blocks == other.blocks


class BlockSoftmax(transforms.Transform):
    """From the log odds of each cell against the first of its block."""

    domain = constraints.real_vector

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def codomain(self) -> constraints.Constraint:
        return BlockSimplex(self.blocks)

    def __call__(self, x: Any) -> Float[Array, "*batch cells"]:
        return jnp.exp(self._logs(x))

    def _inverse(self, y: Any) -> Float[Array, "*batch free"]:
        logs, blocks = jnp.log(y), self.blocks
        return (logs - logs[..., blocks.table[blocks.index, 0]])[..., blocks.positions > 0]

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return self._logs(x).sum(axis=-1)

    def forward_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + self.blocks.sizes.size)

    def inverse_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - self.blocks.sizes.size)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {"blocks": self.blocks})

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, BlockSoftmax) and self.blocks == other.blocks

    def _logs(self, x: Array) -> Float[Array, "*batch cells"]:
        free = np.flatnonzero(self.blocks.positions)
        return self.blocks.log_softmax(jnp.zeros(self.forward_shape(x.shape)).at[..., free].set(x))


transforms.biject_to.register(BlockSimplex, lambda constraint: BlockSoftmax(constraint.blocks))


class BlockDirichlet(dist.Distribution):
    """A Dirichlet vector in each block."""

    pytree_data_fields = ("concentration",)
    pytree_aux_fields = ("blocks",)

    def __init__(self, concentration: Float[ArrayLike, " cells"], blocks: Blocks) -> None:
        self.concentration, self.blocks = jnp.asarray(concentration), blocks
        super().__init__((), self.concentration.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return BlockSimplex(self.blocks)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*batch cells"]:
        logs = jax.random.loggamma(key, self.concentration, self.shape(sample_shape))
        return jnp.maximum(jnp.exp(self.blocks.log_softmax(logs)), jnp.finfo(logs.dtype).tiny)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        shapes = self.concentration
        constant = gammaln(self.blocks.sum(shapes)).sum() - gammaln(shapes).sum()
        return xlogy(shapes - 1.0, value).sum(axis=-1) + constant


class BlockCategorical(dist.Distribution):
    """One cell of each block, reported as its code. NaN in a value is a block not seen."""

    support = constraints.real_vector
    pytree_data_fields = ("probs", "codes")
    pytree_aux_fields = ("blocks",)

    def __init__(
        self, probs: Float[ArrayLike, "*batch cells"], codes: ArrayLike, blocks: Blocks
    ) -> None:
        self.probs, self.codes, self.blocks = jnp.asarray(probs), jnp.asarray(codes), blocks
        super().__init__(self.probs.shape[:-1], blocks.sizes.shape, validate_args=False)

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        logits = jnp.log(self.blocks.stack(self.probs))
        picks = jax.random.categorical(key, logits, shape=self.shape(sample_shape))
        return self.codes[jnp.asarray(self.blocks.table)[np.arange(picks.shape[-1]), picks]]

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        value = jnp.asarray(value)
        chosen = self.blocks.sum(self.probs * (value[..., self.blocks.index] == self.codes))
        return jnp.log(jnp.where(jnp.isnan(value), 1.0, chosen)).sum(axis=-1)


class BlockMultinomial(dist.Distribution):
    """Multinomial counts in each block. `log_prob` takes the totals from the value."""

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("probs", "total_count")
    pytree_aux_fields = ("blocks",)

    def __init__(
        self,
        total_count: Float[ArrayLike, "*#batch #blocks"],
        probs: Float[ArrayLike, "*#batch cells"],
        blocks: Blocks,
    ) -> None:
        self.probs, self.total_count = jnp.asarray(probs), jnp.asarray(total_count)
        self.blocks = blocks
        batch = jnp.broadcast_shapes(self.probs.shape[:-1], self.total_count.shape[:-1])
        super().__init__(batch, self.probs.shape[-1:], validate_args=False)

    @property
    def has_rsample(self) -> bool:
        return False

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*batch cells"]:
        shape = (*sample_shape, *self.batch_shape, *self.blocks.table.shape)
        probs = jnp.broadcast_to(self.blocks.stack(self.probs), shape)
        totals = jnp.broadcast_to(self.total_count, shape[:-1]).astype(probs.dtype)
        return self.blocks.unstack(count_draws.multinomial(key, totals, probs))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        value = jnp.nan_to_num(jnp.asarray(value, self.probs.dtype))
        cells = xlogy(value, self.probs) - gammaln(value + 1.0)
        return cells.sum(axis=-1) + gammaln(self.blocks.sum(value) + 1.0).sum(axis=-1)
