"""A model and the reader that feeds it: new, or carried on from a checkpoint."""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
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
from latentgraph.cli.flags import NONE
from latentgraph.cli.source_names import SourceNames
from latentgraph.estimators.base import GraphicalModel
from latentgraph.io.atomic import Replacement, sole_writer
from latentgraph.io.censoring import Substitutes
from latentgraph.io.columns import Columns
from latentgraph.io.ledger import Bookmark, Ledger
from latentgraph.io.ratings import RatingScale
from latentgraph.io.read_chunks import checked_options
from latentgraph.io.reader import Position, Reader
from latentgraph.io.records import Name
from latentgraph.io.sources import source_name
from latentgraph.preprocessing import settings
from latentgraph.preprocessing.distributed import Partitions
from latentgraph.preprocessing.log_diff import DIFFERENCES, LOGARITHMS

_CLASSES = {
    ("exact", False): "SparseGGM",
    ("exact", True): "LatentGGM",
    ("reason", False): "OnlineSparseGGM",
    ("reason", True): "OnlineLatentGGM",
}
#: The entries of a model's provenance that say how its tables were read.
_READING_KEYS = ("prepare", "na", "order", "where", "weights")
#: A stream may run for months, so a checkpoint keeps only this many notices and file names.
_MOST_NOTICES, _MOST_SOURCES = 50, 1000


def load_model(path: Path, *, grouped: bool = False) -> Any:
    """Load a graphical model. A model of several groups is refused unless ``grouped``."""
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
    """Split a reader's frame into the other columns and that of --weights, if there is one."""
    return (frame, None) if weights is None else (frame.drop(columns=weights), frame[weights])


class Job:
    """A model and its reader, built from the values of ``model_flags`` and ``reading_flags``.

    The model is loaded from --state if that exists. Otherwise it is new, with the settings of the
    model ``like`` if one is given. ``record`` is the model's provenance, which is saved with it.
    Jobs that share the set ``said`` do not repeat each other's notices. With ``keeps_levels``, a
    new model takes the differences of --prepare itself, so that it sees the levels too.
    """

    def __init__(
        self,
        flags: dict[str, Any],
        *,
        live: bool = False,
        keeps_levels: bool = False,
        like: Any = None,
        said: set[str] | None = None,
    ) -> None:
        self._shared_notices = said
        #: Set this to a list to collect the rows and weights that the model is given.
        self.kept_rows: list[tuple[pd.DataFrame, Any]] | None = None
        #: How many rows had no label for --by.
        self.n_unlabelled = 0
        self.state: Path | None = flags.pop("state")
        method, latent = flags.pop("method"), flags.pop("latent")
        self.given = given = parameters.given_parameters(flags)
        weights, plain = flags.pop("weights"), flags.pop("plain", False)
        by, sources = flags.pop("by", None), flags.pop("sources")
        self._source_names = SourceNames(sources, self.notify) if sources else None
        self._has_sources = False
        latent = bool(latent) or "rank" in given or "mu" in given
        for name, off in (("header", 0), ("long", False)):
            if flags.pop(f"no_{name}"):
                if flags[name]:
                    raise ValueError(f"--{name} and --no-{name} contradict each other.")
                flags[name] = off

        if self.state is not None:
            if not os.access(folder := self.state.parent, os.W_OK):
                raise ValueError(f"--state: the folder {folder} is missing or read-only.")
            click.get_current_context().with_resource(sole_writer(self.state))
        self.resumed = self.state is not None and self.state.exists()
        if self.state is not None and self.resumed:
            self.model = load_model(self.state, grouped=not live)
            by = self._saved_group_column(by)
            parameters.check_resumption(
                self.model, self.state, method, latent, given, flags["prepare"]
            )
            given = {name: value for name, value in given.items() if name not in settings.NAMES}
            flags["prepare"] = None if self.model.prepare else flags["prepare"]
        elif like is not None:
            self.model = clone(like)
            reading = {k: v for k, v in like.provenance.items() if k in _READING_KEYS}
            self.model.provenance.update(reading)
        else:
            if keeps_levels and flags["prepare"] in DIFFERENCES:
                given["prepare"], flags["prepare"] = flags["prepare"], None
            name = _CLASSES[method or "exact", latent] if by is None else "JointGGM"
            self.model = getattr(lg, name)()
        parameters.check_grouping(by, method, latent, given)
        self._set_parameters(given)
        self._decides_time_series = not self.resumed and like is None and "time_series" not in given

        self.record = record = self.model.provenance
        for key in ("sources", "notices"):
            record[key] = list(record.get(key, ()))
        self.weights = record["weights"] = record.get("weights") if weights is None else weights
        self.by: Any = by
        record |= {} if by is None else {"by": by}
        self.reader = self._new_reader(flags, live=live, plain=plain)
        self.ledger = Ledger(record.get("files", ()))
        self._began = False
        self._open_bookmarks: dict[str, Bookmark | None] = {}
        #: The notices of a first reading, which a second reading does not repeat.
        self._muted: set[str] = set()

    @property
    def _side(self) -> tuple[Any, ...]:
        """The values of the flags that name side columns, which are read but are no variables."""
        model = self.model
        return model.covariates, model.segments, model.subjects, self.weights, self.by

    def _new_reader(self, flags: dict[str, Any], *, live: bool, plain: bool) -> Reader:
        """A reader with the flags' options, and the checkpoint's where no flag is given."""
        record = self.record
        record["prepare"] = flags["prepare"] = flags["prepare"] or record.get("prepare")
        record["na"] = flags["na"] = list(dict.fromkeys([*record.get("na", ()), *flags["na"]]))
        record["order"] = flags["order"] = list(flags["order"] or record.get("order", ()))
        conditions = flags["where"] or record.get("where", ())
        record["where"] = flags["where"] = [text for text in conditions if text != NONE]
        if self.resumed and flags.get("top") not in (None, record.get("top")):
            raise ValueError(
                f"{self.state} has its columns already, so --top cannot choose others. Leave that "
                "flag out to carry on, or give a new --state file."
            )
        record["top"] = flags["top"] = flags.get("top") or record.get("top")
        if flags["long"] is None and "header" in record:
            flags["long"] = record.get("long") or False
        flags["side"] = [column for value in self._side for column in settings.several(value)]
        # Dates cost time to read, and only these settings and the diagnostics use them.
        needs_dates = self.model.period or self.model.lags or self.model.halflife == "auto"
        flags["times"] = bool(needs_dates or not (live or plain))
        # A stream skips a line that the model's own logarithms would refuse, unless a code for
        # missing values may be the cause.
        takes_logarithms = self.model.prepare in LOGARITHMS and not self.model.missing_values
        flags["positive"] = live and takes_logarithms
        flags["nonnegative"] = self.model.prepare == "clr" and not self.model.missing_values
        options = checked_options(
            **flags, max_features=self.model.max_features, live=live, notify=self.notify
        )
        # With --columns or --drop they are chosen afresh, and the model checks that they match.
        is_afresh = (options.columns or options.drop) and not options.top
        columns = None if is_afresh else self._saved_columns()
        reader = Reader(options, columns, record.get("last_row"))
        reader.long_header = list(record.get("long_header", ()))
        low, high = record.get("substitutes", ((), ()))
        reader.substitutes = Substitutes(dict(low), dict(high))
        return reader

    @contextmanager
    def choosing_top(self, files: Sequence[str]) -> Iterator[None]:
        """A context in which the reader keeps only the --top most variable columns of the files.

        Variances are taken after --prepare and without the codes for missing values, even where it
        is the model that applies those.
        """
        options, codes = self.reader.options, self.model.missing_values
        listed = codes.values() if isinstance(codes, dict) else [codes]
        na = [*options.na, *(str(code) for some in listed for code in settings.several(some))]
        with self.reader.choosing_top(files, prepare=options.prepare or self.model.prepare, na=na):
            if options.top and isinstance(codes, dict) and (columns := self.reader.columns):
                kept = {name: codes[name] for name in columns.variables if name in codes}
                self.model.set_params(missing_values=kept or None)
            yield

    def notify(self, message: str) -> None:
        """Print a notice, and keep it in the record for the report."""
        if message in self._muted:
            return
        if message not in (self._shared_notices or ()):
            notice(message)
        if self._shared_notices is not None:
            self._shared_notices.add(message)
        notices = self.record["notices"]
        if message not in notices and len(notices) < _MOST_NOTICES:
            notices.append(message)

    def notify_once(self, messages: list[str]) -> None:
        """Give those of the notices that the record does not have yet."""
        for message in messages:
            if message not in self.record["notices"]:
                self.notify(message)

    def take(self, rows: pd.DataFrame | lg.Moments | Partitions) -> None:
        """Give rows to the model. The first call also settles the settings that depend on them."""
        if not self._began:
            self._began = True
            self._apply_date_order()
            self.resolve_side_columns()
        if self.reader.columns:
            self.set_sources(self.reader.columns.variables)
        weights = None
        if isinstance(rows, pd.DataFrame):
            rows, weights = rows_and_weights(rows, self.weights)
        if self.by is not None:
            self._take_groups(rows, weights)
            return
        self.model.partial_fit(rows, sample_weight=weights)
        if self.kept_rows is not None:
            self.kept_rows.append((rows, weights))

    def set_sources(self, variables: Sequence[Hashable]) -> None:
        """Give the model those of the variables that --sources names, once for each reading."""
        if self._source_names and not self._has_sources:
            self.model.set_params(sources=self._source_names.among(variables))
            self._has_sources = True

    def _take_groups(self, rows: pd.DataFrame, weights: Any) -> None:
        """Give rows to a JointGGM with their labels from --by, and count those without a label."""
        labelled = rows[self.by].notna().to_numpy()
        self.n_unlabelled += int((~labelled).sum())
        # The reader gives a column of codes as floats.
        labels = [
            int(label) if isinstance(label, float) and label.is_integer() else label
            for label in rows[self.by][labelled].tolist()
        ]
        rows = rows[labelled].drop(columns=self.by)
        weights = None if weights is None else weights[labelled]
        self.model.partial_fit(rows, pd.Series(labels, dtype=object), sample_weight=weights)

    def resolve_side_columns(self) -> None:
        """Turn the flags' lists and positions of side columns into names, and check them."""
        if (columns := self.reader.columns) is None or not columns.side:
            return
        covariates, segments, subjects, weights, by = (
            parameters.resolve_columns(value, columns) for value in self._side
        )
        for name, names in (("subjects", subjects), ("weights", weights), ("by", by)):
            if len(names) > 1:
                raise ValueError(f"--{name} takes one column, not {listing(names)}.")
        if weights and weights[0] in columns.text_side:
            raise ValueError(f"--weights: column {weights[0]!r} holds text, not numbers.")
        if by and by[0] in (*weights, *covariates, *segments, *subjects):
            raise ValueError(
                f"--by: column {by[0]!r} is constant in each group, so no other flag can use it."
            )
        self.weights, self.by = weights[0] if weights else None, by[0] if by else None
        if not self.resumed:
            self.model.set_params(
                covariates=covariates or None,
                segments=segments if len(segments) > 1 else next(iter(segments), None),
                subjects=next(iter(subjects), None),
            )

    def start_again(self, changes: dict[str, Any], drop: Sequence[Hashable]) -> None:
        """Forget the rows, to read them again with other parameters and without some columns."""
        self.model, self._has_sources = clone(self.model).set_params(**changes), False
        self.model.provenance.update(self.record)
        self.record, self.ledger = self.model.provenance, Ledger()
        self._muted, self.n_unlabelled = set(self.record["notices"]), 0
        self.kept_rows = self.kept_rows and []
        columns = self.reader.columns
        assert columns is not None
        variables = [name for name in columns.variables if name not in drop]
        options = self.reader.options
        if "subjects" in changes:
            # The reader's differences would cross from one subject to the next.
            if options.prepare not in (None, "rank"):
                self.model.set_params(prepare=options.prepare)
                self.given["prepare"], self.record["prepare"] = options.prepare, None
                options = replace(options, prepare=None)
            options = replace(options, side=[*options.side, changes["subjects"]])
            columns = replace(columns, side=[], text_side=[])
        if options.top and "prepare" in changes:  # other columns may now be the most variable
            self.reader = Reader(replace(options, drop=[*options.drop, *map(str, drop)]))
        else:
            self.reader = Reader(options, replace(columns, variables=variables))

    def begin_file(self, path: str) -> None:
        """Fingerprint a file before it is read, with a notice if the model has its rows already."""
        known, self._open_bookmarks[path] = self.ledger.look_up(path)
        if known.rows:
            text = f"The model already has {known.rows:,} rows of {path}; they now count twice."
            self.notify(Notice("counted_twice", text))

    def end_file(self, path: str, position: Position | None = None) -> None:
        """Record a source's name and, after ``begin_file``, how far it was read."""
        sources = self.record["sources"]
        if (name := source_name(path)) not in sources:
            self.record["sources"] = [*sources, name][-_MOST_SOURCES:]
        if position and (bookmark := self._open_bookmarks.pop(path, None)):
            self.ledger.add(bookmark.at(position))

    def update_record(self) -> None:
        """Copy into the record what a later run needs to read on in the same way."""
        if columns := self.reader.columns:
            self.record["header"], self.record["long"] = columns.everything, columns.long
            self.record["scales"] = [[scale.scores, scale.columns] for scale in columns.scales]
        self.record["long_header"] = self.reader.long_header
        substitutes = (self.reader.substitutes.low, self.reader.substitutes.high)
        self.record["substitutes"] = [list(map(list, some.items())) for some in substitutes]
        self.record["files"] = self.ledger.records()
        self.record["last_row"] = self.reader.last_row

    def save(self, files: Replacement) -> None:
        """Draft the checkpoint among ``files``, if there is a --state and the model has rows."""
        self.update_record()
        if self.state is not None and self.model.__sklearn_is_fitted__():
            with files.drafts(self.state) as (draft,):
                self.model.save(draft)

    def _saved_columns(self) -> Columns | None:
        """The columns that a loaded model was fitted on; None for a new model."""
        if not self.model.__sklearn_is_fitted__():
            return None
        variables = list(self.model.variables_)
        return Columns(
            variables,
            list(self.record.get("header", variables)),
            scales=[RatingScale(*scale) for scale in self.record.get("scales", ())],
            long=list(self.record.get("long", ())),
        )

    def _set_parameters(self, given: dict[str, Any]) -> None:
        """Set and check the parameters that the flags gave."""
        if unknown := sorted(given.keys() - self.model.get_params().keys()):
            raise ValueError(f"{parameters.flag(unknown[0])} is for --method exact only.")
        if given.get("alpha") == "cv" and kind_of(self.model)[0] != "exact":
            raise ValueError("--alpha cv is for --method exact only.")
        if "rank" in given or "mu" in given:
            given = {"rank": "auto", "mu": None} | given
        self.model.set_params(**given)
        if isinstance(self.model, GraphicalModel):
            self.model.partial_fit(lg.Moments())  # no rows, so it only checks them

    def _saved_group_column(self, by: str | None) -> str | None:
        """The column of --by for a loaded model. A flag that contradicts it is refused."""
        if isinstance(self.model, GraphicalModel):
            if by is not None:
                raise ValueError(f"{self.state} was fitted without --by. Give a new --state file.")
            return None
        saved = self.model.provenance.get("by", by)
        if saved is None:
            raise ValueError(f"{self.state} holds several groups: name their column with --by.")
        if by not in (None, saved):
            old, new = parameters.flag("by", saved), parameters.flag("by", by)
            raise ValueError(f"{self.state} was fitted with {old}, not {new}.")
        return saved

    def _apply_date_order(self) -> None:
        """Turn on ``time_series`` if the dates are in order and the user has not decided."""
        direction = self.reader.columns.direction if self.reader.columns else 0
        if direction and self._decides_time_series:
            self.model.set_params(time_series=True)
            self.notify("The rows are in time order, so --time-series is on (--no-time-series).")
        if direction < 0 and self.model.halflife is not None:
            self.notify("The newest rows come first, so --halflife favours the oldest.")
