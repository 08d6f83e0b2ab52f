"""The advice of `sample`, `select` and `mode` leads to the two groups that the data hold."""

import functools

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure

import nlpmix_jax as nm
from nlpmix_jax import families
from tests.support.advice import Advice, follow
from tests.support.fitted import COUNTS, DOSE, GROUPS, POINTS, SHORT, quietly
from tests.support.jump_laws import ShiftedExponential

slow, exhaustive = pytest.mark.slow, pytest.mark.exhaustive
COUNT, SHARED = dist.DiscreteUniform(1, 4), families.Normal("shared")
POISSON, TWO = families.Poisson(exposure=DOSE), nm.StaticMFM(2, 1.0)
LINE = POINTS["a"]


def found(labels):
    """Whether these labels give the two groups, whatever their numbers."""
    return np.array_equal(pd.factorize(np.asarray(labels))[0][: len(GROUPS)], GROUPS)


def sample(y=POINTS, family=SHARED, weights=None, **options):
    options = SHORT | {"split_merge": False} | options
    return lambda: found(quietly(nm.sample, y, family, weights, **options).partition())


def counts(weights=TWO, **options):
    return sample(COUNTS, POISSON, weights, **options)


def mode(y=LINE, family=None, **options):
    return lambda: found(nm.mode(y, family, **{"k": 2} | options).labels)


def select(y=LINE, family=SHARED, **options):
    options = {"k": [1, 2], "repulsion": None, "progress_bar": False} | options
    return lambda: nm.select(y, family, **options).best["k"] == 2


def in_float64(call):
    return jax.enable_x64(True)(call)


def named(name):
    return lambda: nm.StaticMFM(2, numpyro.sample(name, dist.Gamma(2.0)))


def case(wrong, message, *followed, marks=exhaustive):
    return pytest.param(Advice(wrong, message, followed, True), marks=marks, id=message)


LEARNED = families.HierarchicalNormal
COLLINEAR, WITH_OUTLIER = POINTS.assign(b=2 * LINE), np.append(LINE, 1000.0)
JUMPS = nm.NormIFPP(COUNT, dist.Uniform(0.0, 1.0), 4)
REPELLED = sample(LINE, weights=nm.StaticMFM(COUNT, 2.0, 4), repulsion="mom")
CASES = [
    case(sample(POINTS.assign(c=np.nan)), "only missing values. Drop it", sample(), marks=slow),
    case(sample(POINTS * 1e160), "Rescale it", sample(POINTS * 1e160 / 1e150), marks=slow),
    case(counts(max_components=2), "pass it to their constructor", counts(), marks=slow),
    case(counts(repulsion="mom"), "pass repulsion=None", counts(repulsion=None), marks=slow),
    case(
        sample(sampler="conditional"),
        "use the telescoping",
        sample(sampler="telescoping"),
        marks=slow,
    ),
    case(
        counts(num_samples=10**8, num_chains=10**4),
        "Lower num_samples or num_chains",
        counts(),
        marks=slow,
    ),
    case(
        sample(POINTS.assign(b=1.0)),
        "Drop the column, or give the family all",
        sample(LINE),
        sample(POINTS.assign(b=1.0), families.Normal("shared", 0.0, 100.0, 4.0, 1.0)),
    ),
    case(
        sample(COLLINEAR, LEARNED()),
        "Drop one of them, or use families.FactorNormal or Normal",
        sample(LINE, LEARNED()),
        sample(COLLINEAR, families.FactorNormal()),
        sample(COLLINEAR, families.Normal()),
    ),
    case(counts(named("num_clusters")), "Rename that sample site", counts(named("gamma"))),
    case(
        counts(JUMPS, sampler="telescoping"),
        "use the conditional or the marginal",
        counts(JUMPS, sampler="conditional"),
        counts(JUMPS, sampler="marginal"),
    ),
    case(
        sample(np.tile(LINE, 2), weights=nm.NormIFPP(COUNT, ShiftedExponential(0.3), 4)),
        "Use Gamma jumps",
        sample(np.tile(LINE, 2), weights=nm.NormIFPP(COUNT, dist.Gamma(1.0), 4)),
    ),
    case(
        sample(LINE, weights=nm.StaticMFM(COUNT, 2.0, 4), repulsion="mom", sampler="marginal"),
        "Leave the sampler unset",
        REPELLED,
    ),
    case(
        sample(LINE, weights=nm.DirichletProcess(1.0, 12), repulsion="mom"),
        "Use a StaticMFM or DynamicMFM, or drop the repulsion",
        REPELLED,
        sample(LINE, weights=nm.DynamicMFM(COUNT, 4.0, 4), repulsion="mom"),
        sample(LINE, weights=nm.DirichletProcess(1.0, 12)),
    ),
    case(
        sample(family=families.Normal("shared", g=1e40)),
        "Moderate that hyperparameter, or call numpyro.enable_x64",
        sample(family=families.Normal("shared", g=100.0)),
        in_float64(sample(family=families.Normal("shared", loc=0.0, scale=1.0, g=1e40))),
    ),
    case(
        sample(LINE, LEARNED(concentration=3e38, hyper_rate=1.0)),
        "moderate the family's hyperparameters",
        sample(LINE, LEARNED(concentration=3.0, hyper_rate=1.0)),
    ),
    case(
        counts(nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, 1)),
        "the prior allows more. Raise max_components",
        counts(nm.StaticMFM(nm.Shifted(dist.Poisson(1.0)), 1.0, 10)),
    ),
    case(
        counts(nm.DirichletProcess(0.1, 2)),
        "of the draws. Raise max_components",
        counts(nm.DirichletProcess(0.1, 12)),
    ),
    case(
        mode(POINTS, families.Normal("diagonal"), repulsion="hellinger"),
        "use repulsion='mom' or 'emom'",
        mode(POINTS, families.Normal("diagonal"), repulsion="mom"),
        mode(POINTS, families.Normal("diagonal"), repulsion="emom"),
    ),
    case(
        mode(concentration=0.5),
        "at least 1, or pass mle=True",
        mode(concentration=1.0),
        mode(concentration=0.5, mle=True),
    ),
    case(
        mode(WITH_OUTLIER, k=3, mle=True),
        "Use a smaller k, a shared covariance, more restarts, or a prior",
        lambda: (
            nm.mode(WITH_OUTLIER, k=1, mle=True).parameters["loc"].item()
            == pytest.approx(WITH_OUTLIER.mean())
        ),
        mode(WITH_OUTLIER, SHARED, k=3, mle=True),
        mode(WITH_OUTLIER, families.Normal(scale=1.0), k=3),
    ),
    case(
        mode(family=families.ScaledNormal()),
        r"Use Normal\(scale=",
        mode(family=families.Normal(scale=1.0)),
    ),
    case(select(family=LEARNED()), r"nlpmix_jax\.sample gives P", sample(LINE, LEARNED())),
    case(select(k=range(1, 14)), r"nlpmix_jax\.sample\(y, repulsion=", REPELLED),
    case(select(family=[]), "Give at least one", select(family=[SHARED])),
    case(select(COUNTS, [SHARED, POISSON]), "Select within each kind", select(COUNTS, [POISSON])),
    case(
        select(model_prior={1: 1.0}),
        r"Give one by k or by \(model, k\)",
        select(model_prior={1: 1.0, 2: 1.0}),
        select(model_prior={1: 1.0, (SHARED.model_label(), 2): 1.0}),
    ),
    case(select(num_samples=10**10), "Lower num_chains, num_samples", select()),
    case(select(method="ecp"), "Use the default method", select()),
    case(
        select(family=families.StudentT(tail_df=None), method="chib"),
        "Fix tail_df, or use the default method",
        select(family=families.StudentT(tail_df=5.0), method="chib"),
        select(family=families.StudentT(tail_df=None)),
    ),
]


@pytest.mark.parametrize("advice", CASES)
def test_advice(advice):
    follow(advice)


@slow
@pytest.mark.stack
def test_a_checkpoint_that_does_not_fit_the_run(tmp_path):
    path, other = tmp_path / "run.nc", tmp_path / "other.nc"
    assert counts(checkpoint=path)()
    longer = [counts(checkpoint=path), lambda: found(nm.load(path).partition())]
    message = r"Raise num_samples, or read it with nlpmix_jax\.load"
    follow(Advice(counts(checkpoint=path, num_samples=50), message, longer, True))
    anew = [
        counts(checkpoint=other, seed=1),
        lambda: path.unlink() or counts(checkpoint=path, seed=1)(),
    ]
    follow(Advice(counts(checkpoint=path, seed=1), "Use another path, or delete", anew, True))


@exhaustive
def test_a_count_that_never_moves():
    # At this concentration each component needs an even share of the rows.
    y, weights = np.tile(LINE, 8), nm.StaticMFM(dist.DiscreteUniform(1, 3), 1000.0, 3)
    run = functools.partial(nm.sample, y, SHARED, weights, init_clusters=1, **SHORT)
    followed = [lambda: found(run(split_merge=True).partition()), select(y, concentration=1000.0)]
    follow(Advice(lambda: run(split_merge=False), "Use split_merge=True.*select", followed, True))


@slow
def test_a_family_that_cannot_repel_gets_the_local_prior_by_default():
    answers = pd.DataFrame(
        {name: pd.Categorical(np.array(["no", "yes"])[GROUPS]) for name in "abc"}
    )
    fit = nm.mode(answers, k=2)
    assert found(fit.labels)
    assert fit.log_posterior == nm.mode(answers, k=2, repulsion=None).log_posterior
    with pytest.raises(ValueError, match="pass repulsion=None"):
        nm.mode(answers, k=2, repulsion="mom")


@exhaustive
def test_a_selection_and_a_mode_reach_the_plots():
    selection = nm.select(COUNTS, POISSON, k=[1, 2], progress_bar=False)
    assert (selection.repulsion, selection.best["k"]) == (None, 2)
    assert found(selection.mode().labels)
    for posterior in (
        quietly(selection.posterior, **SHORT),
        quietly(nm.sample, LINE, weights=TWO, **SHORT),
    ):
        ax = nm.plots.clusters(posterior, ax=Figure().subplots())
        assert [len(points.get_offsets()) for points in ax.collections] == [20, 20]
