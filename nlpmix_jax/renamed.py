"""Where the classes in pickles of earlier releases now live. A pickle names each one's module."""

import importlib
import sys
import types
from typing import Any

from nlpmix_jax.distributions.dirichlet_process import DirichletProcess
from nlpmix_jax.distributions.induced import cases

_MODULES = {
    "distributions.jumps.base": "distributions.jumps.law",
    "distributions.repulsive.normal": "distributions.repulsive.means",
    "families.binomial": "families.counts.binomial",
    "families.categorical": "families.counts.categorical",
    "families.dirichlet": "families.counts.tallies",
    "families.gaussian": "families.normals.gaussian",
    "families.hierarchical_normal": "families.normals.hierarchical_normal",
    "families.multinomial": "families.counts.multinomial",
    "families.normal": "families.normals.normal",
    "families.poisson": "families.counts.poisson",
    "families.student_t": "families.normals.student_t",
    "infer.kernels.state": "infer.kernels.kernel_state",
    "posterior.relabel": "posterior.partitions.relabel",
    "selection.count_laws": "families.counts.count_laws",
    "selection.gaussian_laws": "families.normals.gaussian_laws",
    "selection.mixture": "selection.finite_mixtures",
    "selection.result": "selection.ranking",
}
# Classes that left a module which still exists, or changed their name.
_CLASSES = {
    "infer.kernels.kernel_state.Record": "infer.kernels.kernel_state.KernelRecord",
    "infer.kernels.slot_family.Guides": "infer.kernels.slot_family.Adaptation",
    "posterior.partitions.CredibleBall": "posterior.partitions.assessment.CredibleBall",
    "samplers.conditional.RepulsiveConditionalSampler": "samplers.conditional.ConditionalSampler",
    "samplers.marginal.MarginalProcessSampler": "samplers.marginal.MarginalSampler",
    "samplers.state.Tally": "samplers.state.MoveInfo",
    "samplers.telescoping.ProcessSampler": "samplers.telescoping.TelescopingSampler",
    "samplers.telescoping.RepulsiveSampler": "samplers.repulsive.RepulsiveSampler",
}


class _Discarded:
    """Stands for a part of an old state that no sweep reads any more."""

    def __new__(cls, *fields: object) -> Any:
        return None


class _Process:
    """The first release's `DirichletProcess` was a named tuple."""

    def __new__(cls, concentration: Any) -> Any:
        return DirichletProcess(concentration)


def register() -> None:
    """Let each old name find its module or class."""
    for old, new in _MODULES.items():
        sys.modules[f"nlpmix_jax.{old}"] = importlib.import_module(f"nlpmix_jax.{new}")
    for old, new in _CLASSES.items():
        (home, name), (new_home, new_name) = old.rsplit(".", 1), new.rsplit(".", 1)
        kind = getattr(importlib.import_module(f"nlpmix_jax.{new_home}"), new_name)
        setattr(importlib.import_module(f"nlpmix_jax.{home}"), name, kind)
    pruning = types.ModuleType("nlpmix_jax.infer.kernels.pruning")
    sys.modules[pruning.__name__], vars(pruning)["Trial"] = pruning, _Discarded
    vars(cases)["DirichletProcess"] = _Process
