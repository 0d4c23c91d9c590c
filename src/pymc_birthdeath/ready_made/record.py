"""All that is known of one tree's fit. Storage and the report take it, and `Fit` wraps it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from pymc import Model

from ..analysis.accuracy import Accuracy
from ..analysis.convergence import judge, summarize
from ..analysis.draws import posterior_of
from ..analysis.rates import rates_through_time
from ..analysis.support import doubts, support_of
from ..compat import group
from .model import ReadyModel

# A random field or a scan has corners that no one step size resolves. Divergences in up to this
# share of the draws do not count against it.
_DIVERGENT_SHARE = 0.001


@dataclass(frozen=True)
class Provenance:
    """Where a fit came from: the tree's file, what was said on the way, and the software."""

    source: str | None
    notes: tuple[str, ...]
    versions: dict[str, str]


class FitRecord:
    """The draws with their summary and verdict. The functions of `analysis` take it as a fit."""

    def __init__(
        self, ready: ReadyModel, idata: Any, accuracy: Accuracy, provenance: Provenance
    ) -> None:
        self.ready, self.idata, self.accuracy, self.provenance = ready, idata, accuracy, provenance
        posterior = posterior_of(idata)
        self.summary = summarize(posterior, list(ready.parameters))
        self.scans = {name: support_of(posterior, slots) for name, slots in ready.scans.items()}
        diverging = group(idata, "sample_stats").get("diverging")
        n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
        flexible = ready.settings.on_grid or bool(self.scans)
        self.convergence = judge(
            self.summary,
            n_chains,
            divergences=0 if diverging is None else int(diverging.sum()),
            tolerated=flexible * _DIVERGENT_SHARE * n_chains * n_draws,
            others=[words for scan in self.scans.values() for words in doubts(scan)],
        )

    @property
    def model(self) -> Model:
        return self.ready.model

    @cached_property
    def rates(self) -> pd.DataFrame:
        return rates_through_time(self)
