"""A model's findings, renewed as its stream grows."""

from dataclasses import dataclass, replace

import numpy as np

from latentgraph._utils.schema import Record
from latentgraph.diagnostics.examine import examine
from latentgraph.diagnostics.finding import FINDING, Finding
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.sample import REMEMBERED_HALF_LIVES

#: Findings are renewed when this share of the remembered rows is new, or a value sets a record.
_STALE = 0.2


@dataclass(frozen=True)
class Findings:
    current: tuple[Finding, ...] = ()
    #: The rows that there were when they were found, and what else they depended on.
    n_samples: int = 0
    basis: object = None
    #: Those from before a checkpoint, which holds no sample to find them in again.
    earlier: tuple[Finding, ...] = ()

    def renewed(self, pipeline: Pipeline, adjusted: Adjusted) -> "Findings":
        n, sample = pipeline.n_samples, pipeline.rows
        memory = REMEMBERED_HALF_LIVES * (pipeline.settings.halflife or np.inf)
        basis = adjusted.time_series, sample.records
        as_saved = n == pipeline.n_at_checkpoint and self.basis == (adjusted.time_series, {})
        is_same = as_saved or self.basis == basis
        if is_same and n - self.n_samples <= _STALE * min(self.n_samples, memory):
            return self
        found = examine(pipeline, adjusted)
        earlier = self.earlier if sample.n_rows < min(n / 2, memory) else ()
        codes = {finding.code for finding in found} | ({"autocorrelation"} if basis[0] else set())
        kept = [finding for finding in earlier if finding.code not in codes]
        return Findings((*found, *kept), n, basis, earlier)

    def without_sample(self, time_series: bool) -> "Findings":
        return replace(self, basis=(time_series, {}), earlier=self.current)

    def state(self) -> Record:
        return {"found": [FINDING.dump(f) for f in self.current], "n_samples": self.n_samples}

    @classmethod
    def restored(cls, state: Record, time_series: bool) -> "Findings":
        found = tuple(map(FINDING.load, state["found"]))
        return cls(found, state["n_samples"]).without_sample(time_series)
