"""How a posterior evaluates its components on rows of data."""

from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int, Num


class Likelihood(Protocol):
    """The distribution of a row given a component, in the data's own units.

    `parameters` hold m components, as in `Components`. `owners` gives the flat (chain, draw) index
    of each, for models whose likelihood also reads global sites. `x=None` means the fitted rows.
    `row_settings` are what new rows bring with them: trials, exposure or covariates.
    """

    def log_density(
        self,
        parameters: dict[str, Float[np.ndarray, "m ..."]],
        owners: Int[np.ndarray, " m"],
        x: Any = None,
        **row_settings: Any,
    ) -> Float[np.ndarray, "m rows"]:
        """The log density of every row under every component."""

    def simulate(
        self,
        seed: int,
        parameters: dict[str, Float[np.ndarray, "rows ..."]],
        owners: Int[np.ndarray, " rows"],
        **row_settings: Any,
    ) -> Num[np.ndarray, "rows columns"]:
        """One row from each component."""

    def of_draws(self, draws: Int[np.ndarray, " picked"]) -> "Likelihood":
        """The same likelihood, for a posterior of these flat (chain, draw) indices alone."""
