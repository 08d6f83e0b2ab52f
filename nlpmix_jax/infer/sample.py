"""`sample`: from data to a posterior in one call."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from tqdm.auto import tqdm

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.families.base import Family
from nlpmix_jax.infer import choices, effort, hidden_groups, inputs, placement, results, sharding
from nlpmix_jax.infer.checkpoints.checkpoint import Checkpoint, begun_on
from nlpmix_jax.infer.default_family import as_begun, choose_family
from nlpmix_jax.infer.driver import Driver, Progress
from nlpmix_jax.infer.plan import Plan, batch_size, check_device_memory
from nlpmix_jax.infer.warnings import warn_about_count
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.posterior.diagnostics import problem, warn_unless_mixed
from nlpmix_jax.posterior.fit import PROCESS
from nlpmix_jax.posterior.known import row_tables
from nlpmix_jax.posterior.posterior import Posterior
from nlpmix_jax.samplers.model import ROW_AXIS
from nlpmix_jax.samplers.pure import INIT_CLUSTERS
from nlpmix_jax.samplers.weights_prior import Weights


def sample(
    y: Any,
    family: Family | None = None,
    weights: Weights | None = None,
    *,
    labels: Any = None,
    covariates: Any = None,
    repulsion: str | None = None,
    sampler: str | None = None,
    num_chains: int = 4,
    num_warmup: int = 1000,
    num_samples: int | None = None,
    target_ess: float | None = None,
    thinning: int = 1,
    init_clusters: int = INIT_CLUSTERS,
    max_components: int | None = None,
    split_merge: bool | None = None,
    seed: int | jax.Array = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | Mesh | None = None,
) -> Posterior:
    """Draw from the posterior of a mixture whose number of components is unknown.

    Ctrl-C returns the draws finished so far, with a warning.

    Args:
        y: a list, array, Series or DataFrame, a row an observation.
        family: one of `nlpmix_jax.families`. The default follows from the table, and is printed
            with the result: for numbers `AdaptiveT`, or `FactorNormal` if the table is wide.
            docs/families.md has the rule.
        weights: a weights distribution, or a function of no arguments that draws hyperparameters
            with `numpyro.sample` and returns one. By default FMG's dynamic MFM, with
            K - 1 ~ BNB(1, 4, 3) and alpha ~ F(6, 3); under repulsion, a static one with FSR's q.
        labels: a label for each row, missing where it is unknown. Rows with one label share a
            cluster, and rows with different labels do not. The others may also form new clusters.
        covariates: a table of numbers and categories that a row's weights depend on, such as its
            age or its sample. docs/known-rows.md has the model.
        repulsion: "mom", "emom" or "hellinger", for a non-local prior on the components.
        sampler: "telescoping", "conditional" or "marginal". By default the first for an MFM and
            the second for a `NormIFPP`.
        num_chains: how many chains to run, all at once.
        num_warmup: sweeps to discard at the start of each chain.
        num_samples: draws to keep from each chain. By default 10,000 for up to 500 rows, falling
            to 1,000 for 5,000 rows or more. A wide family with many columns keeps fewer.
        target_ess: draw until K+ and the log likelihood have this effective sample size, and the
            run passes its checks. `num_samples` is then the most to keep, by default ten times
            the usual number.
        thinning: sweeps to run for each draw kept.
        init_clusters: how many k-means clusters a chain starts from. At the default, rows that
            form over 32 tight groups start with a cluster for each.
        max_components: the cap on K of the default weights: 100, or 30 under repulsion.
        split_merge: whether to add moves that regroup many rows. By default, if the family can.
        seed: an int or a JAX key.
        progress_bar: whether to show one.
        checkpoint: a file that the run is saved to as it goes. The same call continues it, and a
            larger `num_samples` extends it, to the draws of an unbroken run.
        devices: JAX devices to spread the chains over, or a `Mesh` with the axes "chains" and
            "rows" (either or both). By default one accelerator, or every core of the CPU for a
            job too small to gain from one. `attrs["device"]` of the result says which.

    Raises:
        ValueError, TypeError: bad input, before any sweep is compiled.
        FloatingPointError: a chain failed numerically.
    """
    with usual_settings(), contextlib.ExitStack() as stack:
        num_chains = check_count("num_chains", num_chains)
        num_warmup = check_count("num_warmup", num_warmup, 0)
        thinning = check_count("thinning", thinning)
        init_clusters = check_count("init_clusters", init_clusters)
        target = choices.check_target(target_ess)
        entropy, mesh = inputs.seed_sequence(seed), sharding.as_mesh(devices)
        frame = inputs.read_data(y, drop_constants=family is None)
        labels = row_tables.read_labels(y, frame.index, labels)
        covariates = row_tables.read_covariates(y, frame.index, covariates)
        device = placement.choose_device(frame.shape, num_chains, mesh, begun_on(checkpoint))
        stack.enter_context(placement.running_on(device))
        notes: dict[str, str] = {}
        if family is None:
            family, notes = choose_family(frame, repulsion, num_chains, num_samples, checkpoint)
        else:
            family = as_begun(family, frame, checkpoint)
        shards = 1 if mesh is None else mesh.shape[ROW_AXIS]
        model, weights = choices.choose_model(
            frame, family, weights, repulsion, max_components, shards
        )
        model = sharding.lay_out(
            choices.with_known_rows(model, labels, covariates), mesh, num_chains
        )
        usual = choices.choose_num_samples(len(frame), num_samples, model.family)
        is_open = target and num_samples is None
        num_samples = choices.most_samples(model, num_chains, usual) if is_open else usual
        choices.check_size(model, num_chains, num_warmup, num_samples, thinning)
        name, chosen = choices.choose_sampler(model, sampler, split_merge)
        groups = hidden_groups.count_tight_groups(frame, model.family)
        plan = Plan(
            sampler=chosen,
            model=model,
            words=entropy.generate_state(2 * num_chains).reshape(num_chains, 2),
            init_clusters=hidden_groups.first_clusters(init_clusters, groups, model, checkpoint),
            num_warmup=num_warmup,
            num_samples=num_samples,
            thinning=thinning,
            mesh=mesh,
        )
        check_device_memory(plan)
        attrs = {"sampler": name, "num_warmup": num_warmup, "thinning": thinning, **notes}
        attrs |= {"device": placement.describe(device)}
        attrs |= {} if repulsion is None else {"repulsion": repulsion}
        attrs |= {"weights": PROCESS} if model.weights.is_process else {}

        def to_posterior(progress: Progress) -> Posterior:
            run = progress.efforts, progress.trace, progress.sweeps, num_warmup, len(frame)
            own = attrs | ({"effort": effort.kept_share(*run)} if chosen.split_merge else {})
            return results.to_posterior(progress, plan, frame, weights, own, labels, covariates)

        saver = None
        if checkpoint is not None:
            saver = Checkpoint(checkpoint, plan, frame, name, to_posterior)
        lengths = choices.lengths(num_samples, num_chains, target)
        progress = _run(
            plan, lengths, lambda at: problem(to_posterior(at), target) is None, saver, progress_bar
        )
        posterior = to_posterior(progress)
        positions = sharding.fetch([state.mixing.position for state in progress.states], mesh)
        counts = posterior.draws["num_clusters"], posterior.draws["num_components"]
        position = np.concatenate(positions).mean(axis=0)
        warn_about_count(*counts, model.weights, position, chosen.split_merge)
        hidden_groups.warn_about_hidden_groups(posterior, groups, model)
        warn_unless_mixed(posterior, target)
    return posterior


def _run(
    plan: Plan,
    lengths: list[int],
    is_enough: Callable[[Progress], bool],
    saver: Checkpoint | None,
    progress_bar: bool,
) -> Progress:
    """The run, extended to each of these numbers of draws until it `is_enough`."""
    resumed = None if saver is None else saver.resume()
    stages = [dataclasses.replace(plan, num_samples=length) for length in lengths]
    with tqdm(
        total=stages[0].num_sweeps,
        initial=0 if resumed is None else resumed[1].sweeps,
        desc="starting",
        unit=" sweeps",
        disable=not progress_bar or jax.process_index() > 0,
    ) as bar:

        def show(stage: str) -> None:
            if not bar.disable and bar.desc != stage:
                bar.set_description_str(stage)

        driver = Driver(stages[0], batch_size(plan)) if resumed is None else resumed[0]
        driver.on_compile = lambda: show("compiling")
        progress = driver.start() if resumed is None else resumed[1]
        try:
            for stage in stages:
                if stage.num_sweeps < progress.sweeps or stage.label_stride < progress.label_stride:
                    continue
                driver.plan, bar.total = stage, stage.num_sweeps
                stretches = driver.run(progress)
                for progress in stretches:
                    show("warming up" if progress.sweeps < plan.num_warmup else "sampling")
                    bar.update(progress.sweeps - bar.n)
                    if saver is not None:
                        saver.write_if_due(progress)
                progress = progress._replace(records=(progress.record(),))
                if stage is stages[-1] or is_enough(progress):
                    break
        except KeyboardInterrupt:
            finished = plan.draws_after(progress.sweeps)
            if saver is not None:
                saver.write(progress)
            if finished == 0:
                raise
            message = f"Interrupted: returning {finished} of {plan.num_samples} draws a chain."
            warnings.warn(message, stacklevel=3)
            return progress
    if saver is not None:
        saver.write(progress, is_finished=True)
    return progress
