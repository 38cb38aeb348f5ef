"""A model and the reader that feeds it: new, or carried on from a checkpoint."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd
from sklearn.base import clone

import latentgraph as lg
from latentgraph._utils.notices import Notice, listing
from latentgraph.cli import parameters
from latentgraph.cli.console import notice
from latentgraph.estimators.base import GraphicalModel
from latentgraph.io.atomic import Replacement, sole_writer
from latentgraph.io.columns import Columns
from latentgraph.io.ledger import Bookmark, Ledger
from latentgraph.io.read_chunks import checked_options
from latentgraph.io.reader import Position, Reader
from latentgraph.io.records import Name
from latentgraph.io.scales import Scale
from latentgraph.io.sources import source_name
from latentgraph.preprocessing import settings
from latentgraph.preprocessing.distributed import Partitions

_CLASSES = {
    ("exact", False): "SparseGGM",
    ("exact", True): "LatentGGM",
    ("reason", False): "OnlineSparseGGM",
    ("reason", True): "OnlineLatentGGM",
}
#: What a checkpoint knows of how its tables were read.
_READING = ("prepare", "na", "order", "weights")
#: A stream may run for months, so the checkpoint's account of it is bounded.
_MOST_NOTICES, _MOST_SOURCES = 50, 1000


def load_model(path: Path, *, grouped: bool = False) -> Any:
    """``grouped`` allows for a model of several groups."""
    model = lg.load(path)
    if isinstance(model, GraphicalModel):
        return model
    if not isinstance(model, lg.JointGGM):
        raise ValueError(f"{path} holds an {type(model).__name__}, which is not a graphical model.")
    if not grouped:
        raise ValueError(f"{path} holds the graphs of several groups, which fit and report take.")
    return model


def kind_of(model: Any) -> tuple[str, bool]:
    """The model's --method, and whether it is --latent."""
    return next(kind for kind, name in _CLASSES.items() if name == type(model).__name__)


def rows_and_weights(frame: pd.DataFrame, weights: Name | None) -> tuple[pd.DataFrame, Any]:
    """A reader's frame without the column of --weights, and that column."""
    return (frame, None) if weights is None else (frame.drop(columns=weights), frame[weights])


class Job:
    """Built from the values of ``model_flags`` and ``reading_flags``.

    A new model may take its settings from one that it is to be ``like``. Jobs that share the set
    ``said`` do not repeat each other's notices.
    """

    def __init__(
        self,
        flags: dict[str, Any],
        *,
        live: bool = False,
        like: Any = None,
        said: set[str] | None = None,
    ) -> None:
        self._said = said
        #: If it is a list, the rows and weights that the model is given are kept in it.
        self.kept: list[tuple[pd.DataFrame, Any]] | None = None
        #: How many rows had no label for --by.
        self.unlabelled = 0
        self.state: Path | None = flags.pop("state")
        method, latent = flags.pop("method"), flags.pop("latent")
        self.given = given = parameters.given_parameters(flags)
        weights, plain = flags.pop("weights"), flags.pop("plain", False)
        by = flags.pop("by", None)
        latent = bool(latent) or "rank" in given or "mu" in given
        if flags.pop("no_header"):
            if flags["header"]:
                raise ValueError("--header and --no-header contradict each other.")
            flags["header"] = 0
        if flags.pop("no_long"):
            if flags["long"]:
                raise ValueError("--long and --no-long contradict each other.")
            flags["long"] = False

        if self.state is not None:
            if not os.access(self.state.parent, os.W_OK):
                raise ValueError(
                    f"--state: the folder {self.state.parent} is missing or read-only."
                )
            click.get_current_context().with_resource(sole_writer(self.state))
        self.resumed = self.state is not None and self.state.exists()
        if self.state is not None and self.resumed:
            self.model = load_model(self.state, grouped=not live)
            by = self._resumed_groups(by)
            parameters.check_resumption(
                self.model, self.state, method, latent, given, flags["prepare"]
            )
            given = {name: value for name, value in given.items() if name not in settings.NAMES}
            flags["prepare"] = None if self.model.prepare else flags["prepare"]
        elif like is not None:
            self.model = clone(like)
            self.model.provenance.update(
                {k: v for k, v in like.provenance.items() if k in _READING}
            )
        else:
            self.model = getattr(
                lg, _CLASSES[method or "exact", latent] if by is None else "JointGGM"
            )()
        parameters.check_grouping(by, method, latent, given)
        self._set_parameters(given)
        self._decides_time_series = not self.resumed and like is None and "time_series" not in given

        self.record = record = self.model.provenance
        for key in ("sources", "notices"):
            record[key] = list(record.get(key, ()))
        record["prepare"] = flags["prepare"] = flags["prepare"] or record.get("prepare")
        record["na"] = flags["na"] = list(dict.fromkeys([*record.get("na", ()), *flags["na"]]))
        record["order"] = flags["order"] = list(flags["order"] or record.get("order", ()))
        if flags["long"] is None and "header" in record:
            flags["long"] = record.get("long") or False
        self.weights = record["weights"] = record.get("weights") if weights is None else weights
        self.by: Any = by
        record |= {} if by is None else {"by": by}
        flags["side"] = [
            *parameters.side_columns(self.model.get_params()),
            *settings.several(self.weights),
            *settings.several(by),
        ]
        # Dates cost time to read, and only these settings and the diagnostics use them.
        flags["times"] = bool(self.model.period or self.model.lags or not (live or plain))
        options = checked_options(
            **flags, max_features=self.model.max_features, live=live, notify=self.notify
        )
        # A new choice of columns is made afresh, and the model checks that it comes to the same.
        columns = None if options.columns or options.drop else self._saved_columns()
        self.reader = Reader(options, columns, record.get("last_row"))
        self.reader.long_header = list(record.get("long_header", ()))
        self._began = False
        self.ledger = Ledger(record.get("files", ()))
        self._marks: dict[str, Bookmark | None] = {}
        self._told: set[str] = set()

    def notify(self, message: str) -> None:
        """Tell the user now, and the report later."""
        if message in self._told:
            return
        if message not in (self._said or ()):
            notice(message)
        if self._said is not None:
            self._said.add(message)
        notices = self.record["notices"]
        if message not in notices and len(notices) < _MOST_NOTICES:
            notices.append(message)

    def notify_once(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self.record["notices"]:
                self.notify(message)

    def take(self, rows: pd.DataFrame | lg.Moments | Partitions) -> None:
        if not self._began:
            self._began = True
            self._heed_dates()
            self.name_side_columns()
        rows, weights = (
            rows_and_weights(rows, self.weights) if isinstance(rows, pd.DataFrame) else (rows, None)
        )
        if self.by is not None:
            self._take_groups(rows, weights)
            return
        self.model.partial_fit(rows, sample_weight=weights)
        if self.kept is not None:
            self.kept.append((rows, weights))

    def _take_groups(self, rows: pd.DataFrame, weights: Any) -> None:
        labelled = rows[self.by].notna().to_numpy()
        self.unlabelled += int((~labelled).sum())
        # The reader gives a column of codes as floats.
        labels = [
            int(label) if isinstance(label, float) and label.is_integer() else label
            for label in rows[self.by][labelled].tolist()
        ]
        rows, weights = (
            rows[labelled].drop(columns=self.by),
            weights if weights is None else weights[labelled],
        )
        self.model.partial_fit(rows, pd.Series(labels, dtype=object), sample_weight=weights)

    def name_side_columns(self) -> None:
        """Give the model the names that the reader found for what the flags said."""
        if (columns := self.reader.columns) is None or not columns.side:
            return
        found = {
            name: parameters.resolved(getattr(self.model, name), columns)
            for name in parameters.SIDE
        }
        weights = parameters.resolved(self.weights, columns)
        by = parameters.resolved(self.by, columns)
        for name, names in (("segments", found["segments"]), ("weights", weights), ("by", by)):
            if len(names) > 1:
                raise ValueError(f"--{name} takes one column, not {listing(names)}.")
        if weights and weights[0] in columns.text_side:
            raise ValueError(f"--weights: column {weights[0]!r} holds text, not numbers.")
        if by and by[0] in (*weights, *found["covariates"], *found["segments"]):
            raise ValueError(
                f"--by: column {by[0]!r} is constant in each group, so no other flag can use it."
            )
        self.weights, self.by = weights[0] if weights else None, by[0] if by else None
        if not self.resumed:
            segments = found["segments"][0] if found["segments"] else None
            self.model.set_params(covariates=found["covariates"] or None, segments=segments)

    def start_again(self, changes: dict[str, Any], drop: Sequence[Hashable]) -> None:
        """Forget the rows, to read them again with other parameters and without some columns."""
        self.model = clone(self.model).set_params(**changes)
        self.model.provenance.update(self.record)
        self.record, self.ledger = self.model.provenance, Ledger()
        self._told, self.unlabelled = set(self.record["notices"]), 0
        self.kept = self.kept and []
        columns = self.reader.columns
        assert columns is not None
        variables = [name for name in columns.variables if name not in drop]
        self.reader = Reader(self.reader.options, replace(columns, variables=variables))

    def check_repeat(self, path: str) -> None:
        """Call this before a file is read, and ``note_source`` after."""
        known, self._marks[path] = self.ledger.look_up(path)
        if known.rows:
            text = f"The model already has {known.rows:,} rows of {path}; they now count twice."
            self.notify(Notice("counted_twice", text))

    def note_source(self, path: str, place: Position | None = None) -> None:
        sources = self.record["sources"]
        if (name := source_name(path)) not in sources:
            self.record["sources"] = [*sources, name][-_MOST_SOURCES:]
        if place and (mark := self._marks.pop(path, None)):
            self.ledger.add(mark.at(place))

    def update_record(self) -> None:
        """Put into the model what a later run needs."""
        if columns := self.reader.columns:
            self.record["header"], self.record["long"] = columns.everything, columns.long
            self.record["scales"] = [[scale.scores, scale.columns] for scale in columns.scales]
        self.record["long_header"] = self.reader.long_header
        self.record["files"] = self.ledger.records()
        self.record["last_row"] = self.reader.last_row

    def save(self, files: Replacement) -> None:
        self.update_record()
        if self.state is not None and self.model.__sklearn_is_fitted__():
            with files.drafts(self.state) as (draft,):
                self.model.save(draft)

    def _saved_columns(self) -> Columns | None:
        if not self.model.__sklearn_is_fitted__():
            return None
        variables = list(self.model.variables_)
        return Columns(
            variables,
            list(self.record.get("header", variables)),
            scales=[Scale(*scale) for scale in self.record.get("scales", ())],
            long=list(self.record.get("long", ())),
        )

    def _set_parameters(self, given: dict[str, Any]) -> None:
        if unknown := sorted(given.keys() - self.model.get_params().keys()):
            raise ValueError(f"{parameters.flag(unknown[0])} is for --method exact only.")
        if given.get("alpha") == "cv" and kind_of(self.model)[0] != "exact":
            raise ValueError("--alpha cv is for --method exact only.")
        if "rank" in given or "mu" in given:
            given = {"rank": "auto", "mu": None} | given
        self.model.set_params(**given)
        if isinstance(self.model, GraphicalModel):
            self.model.partial_fit(lg.Moments())  # no rows, so it only checks them

    def _resumed_groups(self, by: str | None) -> str | None:
        """The column of the groups, which a checkpoint remembers."""
        if isinstance(self.model, GraphicalModel):
            if by is not None:
                raise ValueError(f"{self.state} was fitted without --by. Give a new --state file.")
            return None
        saved = self.model.provenance.get("by", by)
        if saved is None:
            raise ValueError(f"{self.state} holds several groups: name their column with --by.")
        if by not in (None, saved):
            raise ValueError(f"{self.state} was fitted with --by {saved}, not --by {by}.")
        return saved

    def _heed_dates(self) -> None:
        direction = self.reader.columns.direction if self.reader.columns else 0
        if direction and self._decides_time_series:
            self.model.set_params(time_series=True)
            self.notify("The rows are in time order, so --time-series is on (--no-time-series).")
        if direction < 0 and self.model.halflife is not None:
            self.notify("The newest rows come first, so --halflife favours the oldest.")
