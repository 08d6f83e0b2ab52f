"""Bad input is refused by name, before anything is compiled."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer import driver

RANDOM = np.random.default_rng(0)
GOOD = pd.DataFrame(RANDOM.normal(size=(30, 2)), columns=["a", "b"])


@pytest.fixture(autouse=True)
def no_sweeps(monkeypatch):
    monkeypatch.setattr(driver.Driver, "__init__", lambda *_: pytest.fail("sampling started"))


def with_cell(value):
    frame = GOOD.copy()
    frame.loc[7, "b"] = value
    return frame


@pytest.mark.parametrize("entry", [nm.sample, nm.select, lambda y: nm.mode(y, k=2)])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GOOD.assign(town="Graz"), "'town' is not numeric"),
        (GOOD.assign(price="1,5"), "'price' is not numeric: row 0 holds '1,5'"),
        (GOOD.assign(day=pd.date_range("2020-01-01", periods=30)), "'day' has dtype datetime"),
        (GOOD.assign(number=np.arange(30)), "'number' looks like an id"),
        (GOOD.assign(patient_id=RANDOM.permutation(900)[:30]), "'patient_id' looks like an id"),
        (GOOD.assign(wave=1j), "'wave' has dtype complex"),
        ([[1.0, "x"], [2.0, "y"]], "'y1' is not numeric"),
        (with_cell(np.inf), "Row 7, column 'b' holds inf"),
        (with_cell(1e20), r"Row 7, column 'b' holds 1e\+20"),
        (pd.DataFrame({"c": [4.0] * 30}), "'c' is constant"),
        (GOOD.assign(c=np.nan), "'c' has only missing"),
        (GOOD.iloc[:1], "single observation"),
        (GOOD.set_axis(["a", "a"], axis=1), "two columns named 'a'"),
        ([], "no rows"),
        (np.zeros((4, 3, 2)), r"dimensions.* \(4, 3, 2\)"),
        ([[1.0, 2.0], [3.0]], "differ in length"),
        ("galaxy.csv", "not text"),
    ],
)
def test_bad_data(entry, data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        entry(data)


@pytest.mark.parametrize("copy", [GOOD.a, GOOD.a + 1e-4 * RANDOM.normal(size=30), GOOD.a - GOOD.b])
@pytest.mark.parametrize("family", [nm.families.HierarchicalNormal, nm.families.AdaptiveNormal])
def test_collinear_columns_are_named(copy, family):
    with pytest.raises(ValueError, match=r"\['a', .*'c'\] are collinear"):
        nm.sample(GOOD.assign(c=copy), family())


def clashing_name():
    return nm.StaticMFM(3, numpyro.sample("num_clusters", dist.Exponential(1.0)))


def discrete_hyperparameter():
    return nm.StaticMFM(3, 1.0 + numpyro.sample("bump", dist.Bernoulli(0.5)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_chains": 0}, "num_chains must be at least 1"),
        ({"num_samples": 1e3}, "num_samples must be an int"),
        ({"num_warmup": -1}, "num_warmup must be at least 0"),
        ({"thinning": True}, "thinning must be an int"),
        ({"seed": None}, "seed must be an int or a single JAX key"),
        ({"sampler": "gibbs"}, "sampler must be one of"),
        ({"sampler": "conditional"}, "use the telescoping sampler"),
        ({"repulsion": "strong"}, "repulsion"),
        ({"devices": 2}, "devices must be a list"),
        ({"family": nm.families.Normal}, r"Normal\(\), with brackets"),
        ({"family": dist.Normal()}, "family must be one of"),
        ({"family": nm.families.Normal(df=0.5)}, "df must be one number above 1"),
        ({"family": nm.families.Normal(loc=[0, 0, 0])}, "each of the 2 columns"),
        ({"family": nm.families.Normal(scale=[[1, 2], [2, 1]])}, "scale must be symmetric and pos"),
        ({"family": nm.families.Normal(scale=1e300)}, r"prior\.scale overflows"),
        ({"weights": dist.Dirichlet(np.ones(3))}, "weights must be a StaticMFM"),
        ({"weights": lambda: np.ones(3)}, "must return a StaticMFM"),
        ({"weights": nm.StaticMFM(3, np.ones(2))}, "batch shape"),
        ({"weights": nm.StaticMFM(3, 1.0), "max_components": 5}, "default weights only"),
        (
            {"weights": lambda: nm.StaticMFM(dist.DiscreteUniform(8, 9), 1.0, 5)},
            "Raise max_components",
        ),
        ({"weights": lambda: nm.StaticMFM(dist.Poisson(3.0), 1.0)}, "Shifted"),
        ({"weights": clashing_name}, "'num_clusters'. Rename"),
        ({"weights": discrete_hyperparameter}, "'bump' .* is discrete"),
        ({"num_samples": 10**9, "num_chains": 1000}, r"about [\d,]+ GB.* Lower num_samples"),
        ({"checkpoint": "no/such/folder/run.nc"}, "not a folder"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nm.sample(GOOD, progress_bar=False, **arguments)
