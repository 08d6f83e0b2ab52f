"""What `sample` makes of a table when it is given no family."""

import numpy as np
import pandas as pd
import pytest

import nlpmix_jax as nm
from nlpmix_jax.infer import default_family, driver, inputs
from nlpmix_jax.posterior.storage import files

RANDOM = np.random.default_rng(0)
GOOD = pd.DataFrame(RANDOM.normal(size=(30, 2)), columns=["a", "b"])
MIXED = GOOD.assign(kind=pd.Categorical([1, 2] * 15))


class Planned(Exception):
    """Carries the plan of a run that was about to start."""


@pytest.fixture
def plan(monkeypatch):
    def stop(self, plan, size):
        raise Planned(plan)

    def plan_of(*arguments, **options):
        with pytest.raises(Planned) as caught:
            nm.sample(*arguments, progress_bar=False, **options)
        return caught.value.args[0]

    monkeypatch.setattr(driver.Driver, "__init__", stop)
    monkeypatch.setattr(default_family, "physical_memory", lambda: 2**34)
    return plan_of


def test_numbers_beside_categories_are_a_product(plan):
    groups = plan(MIXED).model.family.groups
    found = [(type(part).__name__, columns) for part, columns in groups.values()]
    assert found == [("AdaptiveT", ["a", "b"]), ("Categorical", ["kind"])]


@pytest.mark.parametrize("frame", [GOOD, MIXED])
def test_text_is_refused_with_the_fix(frame):
    with pytest.raises(TypeError, match=r"'town' is not numeric.*astype\('category'\)"):
        nm.sample(frame.assign(town="Graz"))


@pytest.mark.parametrize(
    "entry", [nm.select, lambda y: nm.mode(y, k=2), lambda y: nm.sample(y, repulsion="mom")]
)
def test_a_mixed_table_is_refused_where_there_is_no_product(entry):
    with pytest.raises(TypeError, match="'kind' has dtype category"):
        entry(MIXED)


# The quick tests check shapes through wrappers, whose frames would hide the caller's.
@pytest.mark.slow
def test_constant_columns_are_set_aside_only_with_no_family(plan):
    frame = MIXED.assign(c=4.0, d=[np.nan] + [7] * 29, e=pd.Categorical(["x"] * 30))
    with pytest.warns(UserWarning, match=r"\['c', 'd'\] are constant") as caught:
        assert plan(frame).model.family.columns == ("a", "b", "kind", "e")
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="'c' is constant"):
        nm.sample(GOOD.assign(c=4.0), nm.families.Normal())
    with pytest.raises(ValueError, match="'c' holds inf"):
        nm.sample(GOOD.assign(c=np.inf))


@pytest.mark.parametrize("entry", [nm.select, lambda y: nm.mode(y, k=2)])
def test_select_and_mode_set_constant_columns_aside(entry, monkeypatch):
    def stop(frame, real_valued):
        raise Planned(list(frame.columns))

    monkeypatch.setattr(inputs, "default_family", stop)
    with pytest.warns(UserWarning, match="are constant"), pytest.raises(Planned) as caught:
        entry(GOOD.assign(c=4.0))
    assert caught.value.args == (["a", "b"],)


@pytest.mark.parametrize(
    ("shape", "options", "name", "has_matrices", "num_samples"),
    [
        ((50, 1), {}, "AdaptiveT", True, 10_000),
        ((50, 2), {}, "AdaptiveT", True, 10_000),
        ((50, 19), {}, "AdaptiveT", True, 10_000),
        ((400, 20), {}, "AdaptiveT", True, 10_000),
        ((8, 8), {}, "AdaptiveT", True, 10_000),
        ((399, 20), {}, "FactorNormal", True, 10_000),
        ((50, 1000), {}, "FactorNormal", False, 400),
        ((50, 200), {"num_samples": 100}, "FactorNormal", True, 100),
    ],
)
def test_the_rule_for_numbers(plan, shape, options, name, has_matrices, num_samples):
    found = plan(np.random.default_rng(1).normal(size=shape), **options)
    family = found.model.family
    assert (type(family).__name__, found.num_samples) == (name, num_samples)
    names = {*family.parameter_dims, *family.shared_dims}
    assert ({"loc", "covariance", "precision_rate"} <= names) is has_matrices


def test_collinear_columns_take_factors(plan):
    assert type(plan(GOOD.assign(c=GOOD.a - GOOD.b)).model.family).__name__ == "FactorNormal"


@pytest.mark.parametrize(
    ("frame", "name"),
    [(GOOD, "ScaledNormal"), (GOOD[:3], "Normal"), (GOOD.assign(c=GOOD.a - GOOD.b), "Normal")],
)
def test_repulsion_learns_the_scale_where_it_can(frame, name):
    family, notes = default_family.choose_family(frame, "mom", 4, None, None)
    assert type(family).__name__ == name
    assert f"is {name}(), as" in notes["default_family"]


@pytest.mark.parametrize(
    ("saved", "columns", "repulsion", "name"),
    [
        ("FactorNormal", 20, None, "FactorNormal"),
        ("HierarchicalNormal", 20, None, "HierarchicalNormal"),
        (None, 20, None, "HierarchicalNormal"),
        ("AdaptiveT", 2, None, "AdaptiveT"),
        ("AdaptiveNormal", 2, None, "AdaptiveNormal"),
        ("AdaptiveT", 1, None, "AdaptiveT"),
        ("HierarchicalNormal", 1, None, "HierarchicalNormal"),
        (None, 1, None, "HierarchicalNormal"),
        ("HierarchicalNormal", 2, None, "HierarchicalNormal"),
        (None, 2, None, "HierarchicalNormal"),
        ("ScaledNormal", 2, "mom", "ScaledNormal"),
        ("Normal", 2, "mom", "Normal"),
        (None, 2, "mom", "Normal"),
    ],
)
def test_a_checkpoint_keeps_the_family_that_it_began_with(
    saved, columns, repulsion, name, tmp_path
):
    frame, path = pd.DataFrame(RANDOM.normal(size=(50, columns))), tmp_path / "run.nc"
    fields = {"settings.family.name": np.array(saved)} if saved else {"sweeps": np.array(8)}
    files.write(path, None, fields, priors=False)
    assert type(default_family.choose_family(frame, repulsion, 4, None, path)[0]).__name__ == name


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")
def test_a_run_begun_under_the_papers_prior_continues_under_it(tmp_path):
    y = np.random.default_rng(2).normal(size=(80, 20))
    options = {"num_warmup": 10, "checkpoint": tmp_path / "run.nc", "progress_bar": False}
    first = nm.sample(y, nm.families.HierarchicalNormal(), num_samples=5, **options)
    longer = nm.sample(y, num_samples=9, **options).draws["precision_rate"]
    np.testing.assert_array_equal(longer[:, :5], first.draws["precision_rate"])


def test_collinear_numbers_beside_a_category_take_factors(plan):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["a", "b"])
    frame = frame.assign(c=frame.a - frame.b)
    alone = plan(frame).model.family
    parts = dict(plan(frame.assign(kind=pd.Categorical(["x", "y"] * 20))).model.family.parts())
    np.testing.assert_equal(parts["normal"].settings(), alone.settings())
    assert parts["categorical"].columns == ("kind",)
