"""What `select` returns."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from nlpmix_jax.distributions.arguments import check_count
from nlpmix_jax.distributions.weights import StaticMFM
from nlpmix_jax.infer import inputs, placement
from nlpmix_jax.numerics.contexts import usual_settings
from nlpmix_jax.selection.finite_mixtures import Mixtures
from nlpmix_jax.selection.modes import Mode, find_mode

if TYPE_CHECKING:
    from nlpmix_jax.posterior.posterior import Posterior


class Selection:
    """Posterior probabilities of mixture models.

    Attributes:
        table: a row a model, the most probable first. Evidence is in the data's own units.

            - `model`, `k`: the family and the number of components.
            - `prob`, `log_evidence`, `log_evidence_se`: under the prior that was asked for.
            - `prob_local`, `log_evidence_local`, `log_evidence_local_se`: with the same g and q,
              but no penalty.
            - `reliable`, `reliable_local`: whether each estimate and its standard error passed
              their checks. If not, `note` says why.
            - `log_likelihood`, `num_parameters`, `aic`, `bic`, `icl`, `sbic`: at the MLE. The
              criteria are on the scale of the log likelihood, so larger is better.
        repulsion, method: as used.
        device: where it ran, such as "cpu".
    """

    # Older pickles do not say.
    device: str | None = None

    def __init__(
        self,
        table: pd.DataFrame,
        models: dict[str, Mixtures],
        repulsion: str | None,
        method: str,
        device: str | None = None,
    ) -> None:
        self.table, self.repulsion, self.method = table, repulsion, method
        self._models, self.device = models, device

    @property
    def best(self) -> pd.Series:
        """The row of the most probable model."""
        return self.table.iloc[0]

    def posterior(
        self, k: int | None = None, model: str | None = None, **options: Any
    ) -> "Posterior":
        """Draws under the most probable model that has this `k` and `model` label.

        `options`, such as `num_samples` and `seed`, go to `nlpmix_jax.sample`.
        """
        from nlpmix_jax.infer.sample import sample

        mixtures, k = self._find(k, model)
        weights = StaticMFM(k, mixtures.concentration)
        return sample(mixtures.frame, mixtures.family, weights, repulsion=self.repulsion, **options)

    def mode(
        self,
        k: int | None = None,
        model: str | None = None,
        *,
        mle: bool = False,
        num_restarts: int = 32,
        seed: int | jax.Array = 0,
    ) -> Mode:
        """`nlpmix_jax.mode` of the most probable model that has this `k` and `model` label."""
        mixtures, k = self._find(k, model)
        rng = np.random.default_rng(inputs.seed_sequence(seed))
        num_restarts = check_count("num_restarts", num_restarts)
        device = placement.choose_device(mixtures.frame.shape, num_restarts)
        with usual_settings(), placement.running_on(device):
            return find_mode(rng, mixtures, k, mle, num_restarts)

    def _find(self, k: int | None, model: str | None) -> tuple[Mixtures, int]:
        k = None if k is None else check_count("k", k)
        models = list(zip(self.table["model"], self.table["k"].tolist(), strict=True))
        for label, count in models:
            if k in (None, count) and model in (None, label):
                return self._models[label], count
        raise ValueError(
            f"No model has k={k} and model={model!r}. The models are {sorted(models)}."
        )

    def _display(self) -> tuple[str, pd.DataFrame]:
        table = self.table
        shown = table[["model", "k"]].copy()
        for suffix in ("", "_local") if self.repulsion else ("",):
            shown["prob" + suffix] = table["prob" + suffix].map("{:.3f}".format)
            columns = [f"log_evidence{suffix}", f"log_evidence{suffix}_se", f"reliable{suffix}"]
            shown[columns[0]] = [
                f"{value:.2f} ({se:.2f}){'' if reliable else '?'}"
                for value, se, reliable in table[columns].itertuples(index=False)
            ]
        shown["bic"] = table["bic"].map("{:.1f}".format)
        if table["note"].ne("").any():
            shown["note"] = table["note"]
        prior = {None: "local", "mom": "MOM", "emom": "eMOM", "hellinger": "Hellinger"}
        title = f"P(model | y) under the {prior[self.repulsion]} prior, by method {self.method!r}."
        return f"{title} Standard errors are in brackets.", shown

    def __repr__(self) -> str:
        title, shown = self._display()
        return f"{title}\n{shown.to_string(index=False)}"

    def _repr_html_(self) -> str:
        title, shown = self._display()
        return f"<p>{title}</p>{shown.to_html(index=False)}"
