"""A model that declares its components with `nlpmix_jax.mixture`, ready to be swept."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from nlpmix_jax.infer.kernels import rules
from nlpmix_jax.infer.kernels.digests import digest
from nlpmix_jax.infer.kernels.family_mixture import Binding
from nlpmix_jax.infer.kernels.kernel_state import OTHER_DATA, Identity, KernelState
from nlpmix_jax.infer.kernels.program import Call, Message, placeholder, unwrap
from nlpmix_jax.infer.kernels.rules import refuse
from nlpmix_jax.infer.kernels.survey import Survey, ancestors, weights_recipe
from nlpmix_jax.infer.kernels.target import Target
from nlpmix_jax.infer.kernels.updates.first_values import Strategy
from nlpmix_jax.numerics.batching import batch_max
from nlpmix_jax.numerics.noise import Noise
from nlpmix_jax.samplers.marginal import MarginalSampler
from nlpmix_jax.samplers.model import Model, assemble
from nlpmix_jax.samplers.sampler import Sampler
from nlpmix_jax.samplers.schedule import Schedule
from nlpmix_jax.samplers.state import Draw, State, flag
from nlpmix_jax.samplers.weights_prior import from_recipe


class BuiltIn(Target):
    """A model whose components come from `nlpmix_jax.mixture`. Its arguments are never traced."""

    def __init__(self, call: Call, survey: Survey, sampler_type: type[Sampler]) -> None:
        self.call, self.survey = call, survey
        binding: Binding = survey.sites[survey.mixing].fn.binding
        if survey.sites[survey.mixing].is_latent:
            refuse(survey.mixing, "is a mixture with no obs", rules.ONE_MIXTURE)
        if binding.frame is None:
            refuse(survey.mixing, "is conditioned on from outside", rules.ONE_MIXTURE)
        if binding.repulsion is not None and sampler_type is MarginalSampler:
            refuse(survey.mixing, "has a repulsion", rules.REPULSION)
        self.family, self.data, self.repulsion = binding.family, binding.frame, binding.repulsion
        self.names = {s.parameter: n for n, s in survey.sites.items() if s.parameter is not None}
        recipe = weights_recipe(call, survey.weights, self._hyperparameters())
        self.weights = from_recipe(recipe, None)
        self._model = assemble(self.data, self.family, self.weights, repulsion=self.repulsion)
        self.sampler = sampler_type(split_merge=bool(self.family.can_split))
        self.sampler.check(self._model)
        weights = (recipe.sites, self.weights.max_components)
        fixed = (binding.table, self.family.coords(), self._model.rows, self.family.prior, weights)
        # The arguments are constants of a compiled loop, so new ones must give it another state.
        self.identity = Identity((digest(jax.tree.leaves(fixed)), digest(call[1:])))

    def continues(self, state: KernelState) -> bool:
        # The hash in a state of an earlier release cannot be compared. Any state of the right
        # shape is a valid start.
        if isinstance(state.identity.facts, str):
            return state.sweep.labels.shape[-1] == jax.tree.leaves(self._model.rows)[0].shape[-1]
        return state.identity.facts[0] == self.identity.facts[0]

    def _hyperparameters(self) -> tuple[str, ...]:
        """Check that the model holds nothing but the weights' prior and the mixture."""
        survey = self.survey

        def terms(**free: Array) -> dict[str, list[Array]]:
            reader = _Reader(survey, free)
            self.call.run(reader)
            return reader.leaves

        scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
        inputs = {name: scalar for name, site in survey.sites.items() if site.is_latent}
        found = eval_provenance(terms, **inputs)
        parents = {name: frozenset().union(*found[name]) for name in survey.sites if name in found}
        hyperparameters = ancestors(parents, survey.weights)
        for name, site in survey.sites.items():
            if site.parameter is not None and not site.is_latent:
                refuse(name, "is conditioned on", rules.BESIDE_FAMILY)
            if site.is_masked and (site.is_latent or name == survey.mixing):
                refuse(name, "is masked", rules.BESIDE_FAMILY)
            if site.parameter is not None or name == survey.mixing:
                if len(site.frames) > 1:
                    refuse(name, "is inside another plate", rules.IID_SLOTS)
            elif name not in (survey.weights, *hyperparameters) and (
                site.is_latent or parents[name]
            ):
                refuse(name, "is not a hyperparameter of the weights", rules.BESIDE_FAMILY)
        return hyperparameters

    def model(self, extra: PyTree, call: Call) -> Model:
        return self._model

    def start(
        self, noise: Noise, init_clusters: int, strategy: Strategy | None
    ) -> tuple[State, PyTree]:
        return self._start(noise, self._on_device(), init_clusters, strategy), ()

    def sweep(
        self, noise: Noise, state: State, extra: PyTree, num_warmup: Int[Array, ""], call: Call
    ) -> tuple[State, PyTree, Draw]:
        if call is not self.call:
            pairs = zip(jax.tree.leaves(call[1:]), jax.tree.leaves(self.call[1:]), strict=True)
            same = jnp.array([jnp.array_equal(*pair, equal_nan=True) for pair in pairs]).all()
            state = state._replace(status=flag(state.status, ~same, OTHER_DATA))
        schedule, timing = Schedule(), (batch_max(state.num_sweeps), batch_max(num_warmup))
        effort = schedule.fixed_effort(*timing, len(self.data))
        state, draw = schedule.sweep(self.sampler, noise, state, self._on_device(), *timing, effort)
        return state, extra, draw

    def component_values(
        self, noise: Noise, draw: Draw, weights: Float[Array, " slots"], extra: PyTree, call: Call
    ) -> dict[str, Array]:
        values = self.family.decode(draw.params) | self.family.decode_shared(draw.shared)
        return {site: values[parameter] for parameter, site in self.names.items()}

    def _on_device(self) -> Model:
        return jax.tree.map(jnp.asarray, self._model)


class _Reader(Messenger):
    """Collects what each site outside `nlpmix_jax.mixture` is computed from."""

    def __init__(self, survey: Survey, free: dict[str, Array]) -> None:
        super().__init__()
        self.survey, self.free = survey, free
        self.weights: Array | None = None
        self.leaves: dict[str, list[Array]] = {}

    def process_message(self, msg: Message) -> None:
        if msg["type"] != "sample":
            return
        name, survey = msg["name"], self.survey
        if name == survey.mixing:
            if unwrap(msg["fn"]).weights is not self.weights:
                refuse(name, f"does not mix by {survey.weights!r} itself", rules.MIXING_ONLY)
            return
        if msg["value"] is None:
            # Only the dependence matters, so any arithmetic that involves the input will do.
            msg["value"] = placeholder(msg) + self.free[name]
        if name == survey.weights:
            self.weights = msg["value"]
            self.leaves[name] = list(map(jnp.asarray, jax.tree.leaves(msg["fn"])))
        elif survey.sites[name].parameter is None:
            self.leaves[name] = [msg["fn"].log_prob(msg["value"])]
