"""A model and the reader that feeds it: new, or carried on from a checkpoint."""

import hashlib
import os
from pathlib import Path
from typing import Any

import pandas as pd

import latentgraph as lg
from latentgraph.cli.console import notice
from latentgraph.estimators.base import GraphicalModel
from latentgraph.io.columns import Columns
from latentgraph.io.read_chunks import checked_options
from latentgraph.io.reader import Reader
from latentgraph.io.sources import source_name
from latentgraph.preprocessing.distributed import Partitions

_CLASSES = {
    ("exact", False): "SparseGGM",
    ("exact", True): "LatentGGM",
    ("reason", False): "OnlineSparseGGM",
    ("reason", True): "OnlineLatentGGM",
}
_PARAMETERS = (
    *("alpha", "rank", "mu", "halflife", "time_series"),
    *("standardize", "tol", "max_iter", "max_features"),
)
#: A stream may run for months, so the checkpoint's account of it is bounded.
_MOST_NOTICES, _MOST_SOURCES = 50, 1000
_FINGERPRINT_BYTES = 1 << 16


def load_model(path: Path) -> Any:
    model = lg.load(path)
    if not isinstance(model, GraphicalModel):
        raise ValueError(f"{path} holds an {type(model).__name__}, which is not a graphical model.")
    return model


def kind_of(model: Any) -> tuple[str, bool]:
    """The model's --method, and whether it is --latent."""
    return next(kind for kind, name in _CLASSES.items() if name == type(model).__name__)


def rows_and_weights(frame: pd.DataFrame, weights: str | None) -> tuple[pd.DataFrame, Any]:
    """A reader's frame without the column of --weights, and that column."""
    return (frame, None) if weights is None else (frame.drop(columns=weights), frame[weights])


class Job:
    """Built from the values of ``model_flags`` and ``reading_flags``."""

    def __init__(self, flags: dict[str, Any], *, live: bool = False) -> None:
        self.state: Path | None = flags.pop("state")
        method, latent = flags.pop("method"), flags.pop("latent")
        given = {name: value for name in _PARAMETERS if (value := flags.pop(name)) is not None}
        if given.get("rank", "auto") != "auto" and "mu" in given:
            raise ValueError("--rank and --mu are two ways to limit the factors: give only one.")
        latent = latent or "rank" in given or "mu" in given
        if flags.pop("no_header"):
            if flags["header"]:
                raise ValueError("--header and --no-header contradict each other.")
            flags["header"] = 0

        self.resumed = self.state is not None and self.state.exists()
        if self.state is not None and not os.access(self.state.parent, os.W_OK):
            raise ValueError(f"--state: the folder {self.state.parent} is missing or read-only.")
        if self.state is not None and self.resumed:
            self.model = load_model(self.state)
            self._check_resumption(method, latent, given, flags["prepare"])
        else:
            self.model = getattr(lg, _CLASSES[method or "exact", latent])()
        self._set_parameters(given)
        self._decides_time_series = not self.resumed and "time_series" not in given

        self.record = record = self.model.provenance
        for key in ("sources", "notices"):
            record[key] = list(record.get(key, ()))
        record["prepare"] = flags["prepare"] = flags["prepare"] or record.get("prepare")
        record["na"] = flags["na"] = list(dict.fromkeys([*record.get("na", ()), *flags["na"]]))
        options = checked_options(
            **flags, max_features=self.model.max_features, live=live, notify=self.notify
        )
        # A new choice of columns is made afresh, and the model checks that it comes to the same.
        columns = None if options.columns or options.drop else self._saved_columns()
        self.reader = Reader(options, columns, record.get("last_row"))
        self._began = False
        self.weights: str | None = None
        self._files = {key: rest for key, *rest in record.get("files", ())}

    def notify(self, message: str) -> None:
        """Tell the user now, and the report later."""
        notice(message)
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
        self.model.partial_fit(rows)

    def rows_seen_of(self, path: str) -> int:
        """How many rows the model already has of this file, unless it has been replaced."""
        size, digest, count = self._files.get(_key(path), (0, "", 0))
        return int(count) if count and _fingerprint(path, size) == (size, digest) else 0

    def check_repeat(self, path: str) -> None:
        if count := self.rows_seen_of(path):
            self.notify(f"The model already has {count:,} rows of {path}; they now count twice.")

    def note_source(self, path: str, n_rows: int) -> None:
        sources = self.record["sources"]
        if (name := source_name(path)) not in sources:
            self.record["sources"] = [*sources, name][-_MOST_SOURCES:]
        if mark := _fingerprint(path, _FINGERPRINT_BYTES):
            self._files[_key(path)] = [*mark, n_rows]

    def update_record(self) -> None:
        """Put into the model what a later run needs."""
        if columns := self.reader.columns:
            self.record["header"] = columns.everything
        self.record["files"] = [[key, *rest] for key, rest in self._files.items()][-_MOST_SOURCES:]
        self.record["last_row"] = self.reader.last_row

    def save(self) -> None:
        self.update_record()
        if self.state is not None and self.model.__sklearn_is_fitted__():
            self.model.save(self.state)

    def _saved_columns(self) -> Columns | None:
        if not self.model.__sklearn_is_fitted__():
            return None
        variables = list(self.model.variables_)
        return Columns(variables, list(self.record.get("header", variables)))

    def _set_parameters(self, given: dict[str, Any]) -> None:
        if unknown := sorted(given.keys() - self.model.get_params().keys()):
            raise ValueError(f"{_flag(unknown[0])} is for --method exact only.")
        if given.get("alpha") == "cv" and kind_of(self.model)[0] != "exact":
            raise ValueError("--alpha cv is for --method exact only.")
        if "rank" in given or "mu" in given:
            given = {"rank": "auto", "mu": None} | given
        self.model.set_params(**given)
        self.model._check_parameters()

    def _check_resumption(
        self, method: str | None, latent: bool, given: dict[str, Any], prepare: str | None
    ) -> None:
        """Refuse the flags that the rows already taken in rule out, and announce the others."""

        def conflict(saved: str, asked: str) -> ValueError:
            return ValueError(
                f"{self.state} was fitted {saved}, which conflicts with {asked}. Leave that flag "
                "out to carry on, or give a new --state file."
            )

        saved_method, saved_latent = kind_of(self.model)
        record, saved = self.model.provenance, self.model.get_params()
        if record.get("prepare") == "rank" or prepare == "rank":
            raise ValueError(
                f"--prepare rank needs all rows at once, so {self.state} cannot be carried on. "
                "Fit all the files together, with a new --state file."
            )
        if method not in (None, saved_method):
            raise conflict(_with("method", saved_method), f"--method {method}")
        if latent and not saved_latent:
            raise conflict("without hidden factors", "--latent, --rank or --mu")
        if prepare is not None and prepare != record.get("prepare", prepare):
            raise conflict(_with("prepare", record["prepare"]), f"--prepare {prepare}")
        changed = {k: value for k, value in given.items() if saved.get(k, value) != value}
        for name, value in changed.items():
            # The exact method solves anew from the moments, so only what shaped them is fixed.
            fixed = name == "halflife" or "cv" in (value, saved[name])
            if fixed or (saved_method == "reason" and name != "max_features"):
                raise conflict(_with(name, saved[name]), _flag(name, value))
        for name, value in changed.items():
            notice(f"{self.state} was fitted {_with(name, saved[name])}; now {_flag(name, value)}.")

    def _heed_dates(self) -> None:
        direction = self.reader.columns.direction if self.reader.columns else 0
        if direction and self._decides_time_series:
            self.model.set_params(time_series=True)
            self.notify("The rows are in time order, so --time-series is on (--no-time-series).")
        if direction < 0 and self.model.halflife is not None:
            self.notify("The newest rows come first, so --halflife favours the oldest.")


def _flag(name: str, value: Any = True) -> str:
    words = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{words}" if value else f"--no-{words}"
    return f"--{words} {value:g}" if isinstance(value, float) else f"--{words} {value}"


def _with(name: str, value: Any) -> str:
    return f"without {_flag(name)}" if value is None else f"with {_flag(name, value)}"


def _fingerprint(path: str, size: int) -> tuple[int, str] | None:
    """The length and hash of a regular file's first bytes."""
    if path == "-" or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        start = file.read(size)
    return (len(start), hashlib.sha256(start).hexdigest()) if start else None


def _key(path: str) -> str:
    """Stands for the full path, which a checkpoint that is passed on should not give away."""
    return hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:16]
