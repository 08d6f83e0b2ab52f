"""The samplers as kernels for `numpyro.infer.MCMC`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array, PyTree
from numpyro import handlers
from numpyro.infer.mcmc import MCMC, MCMCKernel

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.infer.kernels.built_in import BuiltIn
from nlpmix_jax.infer.kernels.digests import CheckedCall, leaves_of
from nlpmix_jax.infer.kernels.family_mixture import FamilyMixture
from nlpmix_jax.infer.kernels.hand_written import HandWritten
from nlpmix_jax.infer.kernels.kernel_state import (
    OTHER_DATA_MESSAGE,
    KernelRecord,
    KernelState,
    Watch,
    raise_if_failed,
)
from nlpmix_jax.infer.kernels.program import Call
from nlpmix_jax.infer.kernels.survey import Survey
from nlpmix_jax.infer.kernels.target import Target
from nlpmix_jax.infer.kernels.updates.first_values import Strategy
from nlpmix_jax.numerics.batching import tree_where
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.numerics.tracing import is_traced
from nlpmix_jax.posterior.diagnostics import watched_rows, watched_sweeps
from nlpmix_jax.programs.fingerprints import fingerprint
from nlpmix_jax.programs.forks import refuse_if_forked
from nlpmix_jax.samplers.conditional import ConditionalSampler
from nlpmix_jax.samplers.covariates.covariate_sweep import WithCoefficients
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.pure import INIT_CLUSTERS
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.state import Draw, State
from nlpmix_jax.samplers.sweep import report
from nlpmix_jax.samplers.telescoping import TelescopingSampler

if TYPE_CHECKING:
    from nlpmix_jax.posterior.posterior import Posterior

# With more rows than this, every draw's labels would outweigh the draws, so none are collected.
MAX_LABELLED_ROWS = 4096
# The arguments of this many finished runs are kept for `Posterior.from_mcmc`.
_REMEMBERED_RUNS = 16


class Chain:
    """The compiled functions of one target. Each takes one chain or a batch of them."""

    def __init__(
        self, target: Target, init_clusters: int, strategy: Strategy | None, watch: Watch
    ) -> None:
        self.target, self.watch = target, watch
        self.init_clusters, self.strategy = init_clusters, strategy
        self.start = jax.jit(self._start)
        self.compiled_step = jax.jit(functools.partial(self.step, target.call))
        self.compiled_complete = jax.jit(functools.partial(self.complete, target.call))

    def _start(self, key: Array, num_warmup: Array) -> KernelState:
        if jax.random.key_data(key).ndim > 1:
            return jax.vmap(self._start, (0, None))(key, num_warmup)
        target, noise = self.target, Noise.from_key(jax.random.fold_in(key, 1))
        state, extra = target.start(noise, self.init_clusters, self.strategy)
        log_jumps = jnp.log(jnp.maximum(state.sizes, 1).astype(jnp.result_type(float)))
        draw = report(state, target.model(extra, target.call), log_jumps, jnp.zeros(()))
        if state.coefficients is not None:
            draw = draw._replace(params=WithCoefficients(draw.params, state.coefficients))
        fields = self._report(noise, target.call, state, extra, draw, self.watch)
        return KernelState(*fields, num_warmup, key, target.identity, self._watched(draw))

    def step(self, call: Call, old: KernelState) -> KernelState:
        """One sweep. The key stays as it is, and the count of sweeps picks the stream."""
        if old.num_warmup.ndim > 0:
            return jax.vmap(functools.partial(self.step, call))(old)
        noise = Noise.from_key(old.rng_key).fork(old.sweep.num_sweeps)
        state, extra, draw = self.target.sweep(noise, old.sweep, old.extra, old.num_warmup, call)
        fields = self._report(noise, call, state, extra, draw, old.record.watch)
        is_watched = state.num_sweeps == watched_sweeps(old.num_warmup)
        warmup = old.warmup and tree_where(is_watched, self._watched(draw), old.warmup)
        return KernelState(*fields, old.num_warmup, old.rng_key, old.identity, warmup)

    def _watched(self, draw: Draw) -> dict[str, Array]:
        return {
            "num_clusters": draw.num_clusters,
            "data_log_likelihood": draw.log_likelihood.astype(jnp.result_type(float)),
            "allocations": draw.labels[watched_rows(len(self.target.data))].astype(jnp.int32),
        }

    def _report(
        self, noise: Noise, call: Call, state: State, extra: PyTree, draw: Draw, watch: Watch
    ) -> tuple[dict[str, Array], KernelRecord, State, PyTree]:
        count, z = len(self.target.data), self.target.sites(noise, draw, extra, call)
        labels = draw.labels[
            : count if count <= MAX_LABELLED_ROWS or self.target.keeps_labels else 0
        ]
        record = KernelRecord(
            state.status,
            draw.num_components.astype(jnp.int32),
            state.mixing.position,
            draw.log_likelihood,
            draw.sizes,
            labels.astype(np.min_scalar_type(-draw.sizes.size)),
            watch,
        )
        # JAX compiles again if a weakly typed leaf comes back from a sweep with a fixed dtype.
        return jax.tree.map(
            lambda leaf: lax.convert_element_type(leaf, jnp.result_type(leaf)),
            (z, record, state, extra),
        )

    @usual_settings()
    def complete(self, call: Call, z: dict[str, Array]) -> dict[str, Array]:
        """The sites of a draw together with the model's deterministic ones."""
        with handlers.block(), handlers.trace() as trace, handlers.substitute(data=z):
            call.model(*call.args, **call.kwargs)
        return z | {name: trace[name]["value"] for name in self.target.survey.deterministic}


class _Prepared(NamedTuple):
    """A checked model, and the objects that it was last given."""

    checked: CheckedCall
    chain: Chain
    given: list[Any]


def _are_same_objects(first: list[Any], second: list[Any]) -> bool:
    return list(map(id, first)) == list(map(id, second))


class MixtureKernel(MCMCKernel):
    """What the three kernels share."""

    sampler_type: ClassVar[type[Sampler]]

    # Defaults for a kernel that an earlier release pickled.
    _strategy: Strategy | None = None
    _calls: dict[str, tuple[Any, Any]] = {}  # noqa: RUF012
    # These are not pickled. The first has the keys of `_calls`.
    _checked: dict[str, CheckedCall] = {}  # noqa: RUF012
    # The objects that `sample` has been given as constants, and the digest that they had then.
    _constants: tuple[tuple[list[Any], str], ...] = ()

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        init_clusters: int = INIT_CLUSTERS,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a NumPyro model, a function; got {model!r}.")
        self._model, self._init_clusters = model, check_count("init_clusters", init_clusters)
        if init_strategy is not None:
            if not callable(init_strategy):
                raise TypeError(
                    "init_strategy must be one of NumPyro's, such as numpyro.infer.init_to_median; "
                    f"got {init_strategy!r}."
                )
            self._strategy = init_strategy
        self._watch = Watch()
        self._prepared: _Prepared | None = None

    @property
    def model(self) -> Callable[..., Any]:
        """The model, which ArviZ traces."""
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "record")

    @usual_settings()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> KernelState:
        """Check the model and the data, and start a chain for each key."""
        if init_params is not None:
            raise ValueError(
                f"{type(self).__name__} takes no init_params: a state includes a partition, which "
                "starts from k-means. Give the global sites with init_strategy=init_to_value(...), "
                "or resume from post_warmup_state."
            )
        if is_traced((model_args, model_kwargs)):
            raise TypeError(
                "The model's arguments are traced, so they cannot be checked. Call mcmc.run "
                "outside jit and vmap; to map over data sets, use nlpmix_jax.samplers."
            )
        refuse_if_forked()
        chain = self._prepare(Call(self._model, tuple(model_args), dict(model_kwargs or {})))
        batch = jax.random.key_data(rng_key).shape[:-1]
        self._arm(self._watch, chain, batch)
        return chain.start(rng_key, np.int32(num_warmup))

    @usual_settings()
    def sample(
        self, state: KernelState, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> KernelState:
        """One sweep of each chain."""
        chain = self._chain(model_args, model_kwargs)
        if not chain.target.continues(state):
            raise ValueError(OTHER_DATA_MESSAGE)
        if state.record.watch is not self._watch:
            self._arm(state.record.watch, chain, state.num_warmup.shape)
        if is_traced((model_args, model_kwargs)):
            return chain.step(Call(self._model, model_args, model_kwargs or {}), state)
        self._note_constants()
        return chain.compiled_step(state)

    def _note_constants(self) -> None:
        assert self._prepared is not None
        checked, _, given = self._prepared
        others = (each for each in self._constants if not _are_same_objects(each[0], given))
        self._constants = (*others, (given, checked.arguments))[-_REMEMBERED_RUNS:]

    def _arm(self, watch: Watch, chain: Chain, batch: tuple[int, ...]) -> None:
        """Have `watch` check this run when it ends, and note its arguments for `from_mcmc`."""
        assert self._prepared is not None
        target, checked = chain.target, self._prepared.checked

        def note(record: KernelRecord) -> None:
            recent, run = list(self._calls.items())[1 - _REMEMBERED_RUNS :], record.fingerprint()
            self._calls = dict(recent) | {run: target.call[1:]}
            self._checked = {k: v for k, v in self._checked.items() if k in self._calls}
            self._checked[run] = checked

        watch.weights, watch.splits = target.weights, target.sampler.split_merge
        watch.batch, watch.note = batch[0] if batch else None, note

    def postprocess_fn(
        self, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Callable[[dict[str, Array]], dict[str, Array]]:
        """A function that adds the deterministic sites to a draw."""
        chain = self._chain(model_args, model_kwargs)
        if not chain.target.survey.deterministic:
            return dict
        if is_traced((model_args, model_kwargs)) and isinstance(chain.target, HandWritten):
            call = Call(self._model, model_args, model_kwargs or {})
            return functools.partial(chain.complete, call)
        return chain.compiled_complete

    def get_diagnostics_str(self, state: KernelState) -> str:
        """The text beside the progress bar. A failed chain stops here, without waiting."""
        if is_traced(state):
            return ""
        raise_if_failed(state.record.status)
        return f"{state.z['num_clusters']} clusters of {state.z['num_components']} components"

    @usual_settings()
    def posterior_from(self, mcmc: MCMC) -> Posterior:
        """The `Posterior` of a finished run of this kernel, as `Posterior.from_mcmc` gives it."""
        from nlpmix_jax.infer.kernels.from_mcmc import to_posterior

        if mcmc.last_state is None:
            raise ValueError("This MCMC has no draws yet. Call mcmc.run first.")
        is_double = mcmc.last_state.record.log_likelihood.dtype == np.float64
        with jax.enable_x64(is_double):
            run = mcmc.get_extra_fields()["record"].fingerprint()
            if (checked := self._checked.get(run)) is None:
                # A run that was pickled by an earlier release left its arguments only in the MCMC.
                args, kwargs = self._calls.get(run) or (mcmc._args, mcmc._kwargs)
                checked = CheckedCall(Call(self._model, tuple(args), dict(kwargs or {})))
                checked.preserve()
            call = checked.as_fitted()
            if self._prepared is not None and self._prepared.chain.target.call is call:
                target = self._prepared.chain.target
            else:
                target = self._target(call)
            return to_posterior(mcmc, target, checked, type(self).__name__.lower())

    def _chain(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Chain:
        """The chain that `init` prepared, unless these are other arguments and not traced."""
        call, prepared = Call(self._model, tuple(args), dict(kwargs or {})), self._prepared
        if is_traced(call[1:]):
            if prepared is None:
                raise ValueError("Call init, with the data, before sample.")
            return prepared.chain
        if prepared is not None:
            with eval_context():
                if _are_same_objects(prepared.given, leaves_of(call[1:])):
                    known = (None, prepared.checked.arguments)
                    is_same = fingerprint(call[1:], code_by_name=True) in known
                else:
                    is_same = fingerprint(call[1:]) == prepared.checked.arguments
            if is_same:
                return prepared.chain
        return self._prepare(call)

    def _prepare(self, call: Call) -> Chain:
        """The chain for this call. The model is checked again only if something has changed."""
        # MCMC calls its kernel inside pmap or jit, but the checks need actual numbers.
        with eval_context():
            checked, given, last = CheckedCall(call), leaves_of(call[1:]), self._prepared
            # MCMC knows its compiled loops by the arguments' ids, and not by what the model reads.
            is_stale = any(
                _are_same_objects(objects, given) and arguments != checked.arguments
                for objects, arguments in self._constants
            )
            is_same = last is not None and last.checked.matches(checked)
            if is_stale or (last is not None and not is_same and last.checked.has_changed()):
                jax.clear_caches()
                self._constants = ()
            if last is not None and is_same:
                self._prepared = last._replace(given=given)
            else:
                target = self._target(checked.call)
                chain = Chain(target, self._init_clusters, self._strategy, self._watch)
                checked.preserve()
                self._prepared = _Prepared(checked, chain, given)
        return self._prepared.chain

    def _target(self, call: Call) -> Target:
        survey = Survey(call)
        is_built_in = isinstance(survey.sites[survey.mixing].fn, FamilyMixture)
        return (BuiltIn if is_built_in else HandWritten)(call, survey, self.sampler_type)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": None, "_checked": {}, "_constants": ()}


class Telescoping(MixtureKernel):
    """FMG's telescoping sampler, for an MFM, Gamma jumps or a `DirichletProcess`.

    Args:
        model: a NumPyro model with one weights site, and one class site or mixture that uses them.
            Its component slots are independent and identically distributed given the global sites.
        init_clusters: how many k-means clusters a chain starts from.
        init_strategy: one of NumPyro's `init_to_*` functions, for the global sites.
    """

    sampler_type = TelescopingSampler


class Conditional(MixtureKernel):
    """AD's conditional sampler, for all weights but `DynamicMFM`. Arguments as in `Telescoping`."""

    sampler_type = ConditionalSampler


class Marginal(MixtureKernel):
    """AD's marginal sampler, for any weights but a `DynamicMFM`. Arguments as in `Telescoping`."""

    sampler_type = MarginalSampler
