"""A model's cached diagnostic findings, which are renewed as its stream grows."""

from dataclasses import dataclass, field, replace

from latentgraph._utils.schema import Record
from latentgraph.diagnostics.examine import examine
from latentgraph.diagnostics.finding import FINDING, Finding
from latentgraph.preprocessing.adjusted import Adjusted
from latentgraph.preprocessing.pipeline import Pipeline
from latentgraph.preprocessing.sample import REMEMBERED_HALF_LIVES, Records

#: The rows are examined again once this share of the remembered ones is new.
_STALE_SHARE = 0.2


@dataclass(frozen=True)
class Findings:
    """The latest findings, with what they depended on."""

    current: tuple[Finding, ...] = ()
    #: The number of rows, the model's ``time_series`` and the extreme values at that time.
    n_samples: int = 0
    time_series: bool | None = None
    records: Records = field(default_factory=dict)
    #: The findings from before a checkpoint, which holds no sample in which to find them again.
    saved: tuple[Finding, ...] = ()

    def renewed(self, pipeline: Pipeline, adjusted: Adjusted) -> "Findings":
        """These findings if they are still current, and otherwise new ones.

        Saved findings are kept beside new ones until the sample covers half of the stream, or all
        of it that is remembered.
        """
        n, sample, time_series = pipeline.n_samples, pipeline.rows, adjusted.time_series
        memory = pipeline.remembered_rows(REMEMBERED_HALF_LIVES)
        has_new_extreme = n > pipeline.n_at_checkpoint and sample.records != self.records
        is_stale = n - self.n_samples > _STALE_SHARE * min(self.n_samples, memory)
        if time_series == self.time_series and not has_new_extreme and not is_stale:
            return self
        found = examine(pipeline, adjusted)
        saved = self.saved if sample.n_rows < min(n / 2, memory) else ()
        superseded = {f.code for f in found} | ({"autocorrelation"} if time_series else set())
        kept = [finding for finding in saved if finding.code not in superseded]
        return Findings((*found, *kept), n, time_series, sample.records, saved)

    def without_sample(self, time_series: bool) -> "Findings":
        """These findings, for a copy of the model that has no sample."""
        return replace(self, time_series=time_series, records={}, saved=self.current)

    def state(self) -> Record:
        """The record for a checkpoint."""
        return {"found": [FINDING.dump(f) for f in self.current], "n_samples": self.n_samples}

    @classmethod
    def restored(cls, state: Record, time_series: bool) -> "Findings":
        """The findings whose ``state`` this is."""
        found = tuple(map(FINDING.load, state["found"]))
        return cls(found, state["n_samples"]).without_sample(time_series)
