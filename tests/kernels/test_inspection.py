"""NumPyro's tools can read a model with a random K, and its gradient methods still refuse one."""

import sys
from unittest import mock

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.infer import autoguide
from numpyro.infer.inspect import get_dependencies, get_model_relations

import nlpmix_jax as nm
from tests.support.fitted import COUNTS, DOSE, classed_counts

pytestmark = pytest.mark.stack
COUNT, Y = nm.Shifted(dist.Poisson(1.0)), np.array([0.3, -1.2, 2.5])
WEIGHTS = {
    "static": nm.StaticMFM(COUNT, 1.0, 4),
    "jumps": nm.NormIFPP(COUNT, dist.Gamma(0.5), 4),
    "process": nm.DirichletProcess(1.0, 4),
}


def built_in(prior=WEIGHTS["static"]):
    nm.mixture("y", numpyro.sample("weights", prior), nm.families.Normal(), obs=Y)


def summed():
    weights = numpyro.sample("weights", WEIGHTS["static"])
    numpyro.sample("y", nm.ComponentMixture(weights, dist.Normal(np.arange(4.0))), obs=Y)


def test_the_graph_of_a_model_with_a_class(monkeypatch):
    found = get_dependencies(classed_counts, (DOSE, COUNTS))["prior_dependencies"]
    edges = {(parent, name) for name in found for parent in found[name] if parent != name}
    assert edges == {("alpha", "weights"), ("weights", "z"), ("z", "y"), ("rate", "y")}
    # Graphviz is optional, and only draws what it is told.
    monkeypatch.setitem(sys.modules, "graphviz", mock.MagicMock())
    graph = numpyro.render_model(classed_counts, (DOSE, COUNTS))
    assert {call.args for call in graph.edge.call_args_list} == edges


@pytest.mark.parametrize("name", WEIGHTS)
def test_the_graph_of_a_built_in_family(name):
    relations = get_model_relations(built_in, (WEIGHTS[name],))["sample_sample"]
    assert set(relations["y"]) == {"weights", "y_loc", "y_covariance"}
    assert "weights" in get_dependencies(built_in, (WEIGHTS[name],))["prior_dependencies"]["y"]


def point_guide():
    value = numpyro.param("at", np.full(4, 0.25), constraint=WEIGHTS["static"].support)
    numpyro.sample("weights", dist.Delta(value, event_dim=1))


def fit(guide):
    svi = infer.SVI(summed, guide, numpyro.optim.Adam(0.1), infer.Trace_ELBO())
    return lambda key: svi.update(svi.init(key))


START = infer.init_to_value(values={"weights": np.full(4, 0.25)})
GRADIENT_METHODS = {
    "NUTS": lambda key: infer.NUTS(summed).init(key, 1),
    "NUTS from a value": lambda key: infer.NUTS(summed, init_strategy=START).init(key, 1),
    "NUTS from a draw": lambda key: infer.NUTS(summed, init_strategy=infer.init_to_sample).init(
        key, 1
    ),
    "SA": lambda key: infer.SA(summed, init_strategy=START).init(key, 1, None, (), {}),
    "AutoNormal": fit(autoguide.AutoNormal(summed)),
    "AutoDelta": fit(autoguide.AutoDelta(summed)),
    "a guide by hand": fit(point_guide),
}


@pytest.mark.parametrize("name", GRADIENT_METHODS)
def test_other_methods_refuse_a_random_count(name):
    with pytest.raises(NotImplementedError, match="Telescoping, Conditional or Marginal"):
        jax.eval_shape(GRADIENT_METHODS[name], jax.random.key(0))
