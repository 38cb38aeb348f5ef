"""From a command's flags to a model's parameters, and back to the flags that a message names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from latentgraph._utils.quoting import quoted_flag
from latentgraph.cli.console import notice
from latentgraph.cli.flags import NONE
from latentgraph.fitted import FittedGraph, FittedLatentGraph
from latentgraph.io.columns import Columns
from latentgraph.io.records import Name, expand_names
from latentgraph.preprocessing import settings

#: The flags that set the parameter of the same name. For --prepare, see ``given_parameters``.
_MODEL_FLAGS = (
    *("alpha", "rank", "mu", "time_series", "standardize", "tol", "max_iter", "max_features"),
    *(name for name in settings.NAMES if name != "prepare"),
)
#: The parameters for which "none" is a column's name, and does not turn the setting off.
_COLUMN_FLAGS = ("covariates", "segments")


def given_parameters(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the model's parameters from ``flags``, and return those that were given.

    The reader normally applies --prepare, because it can name the line of a bad value. The model
    must do so instead for "clr", or if segments, groups or missing-value codes must come first.
    """
    given = {name: value for name in _MODEL_FLAGS if (value := flags.pop(name)) not in (None, ())}
    given |= {"trend": "steps"} if flags.pop("trend_steps") else {}
    given |= {"ordered": True} if flags.pop("ordered", None) else {}
    waits = given.keys() & {"segments", "subjects", "missing_values"}
    must_wait = waits or flags.get("by") is not None
    if flags["prepare"] in (NONE, "clr") or (must_wait and flags["prepare"] not in (None, "rank")):
        given["prepare"], flags["prepare"] = flags["prepare"], None
    if given.get("rank", "auto") != "auto" and "mu" in given:
        raise ValueError("--rank and --mu are two ways to limit the factors: give only one.")
    return {
        name: None if value == NONE and name not in _COLUMN_FLAGS else value
        for name, value in given.items()
    }


def check_grouping(
    by: str | None, method: str | None, latent: bool, given: Mapping[str, Any]
) -> None:
    """Refuse the flags that make no sense with --by, or without it."""
    if by is None:
        if "ordered" in given:
            raise ValueError("--ordered says how the groups of --by are tied, so it needs --by.")
        return
    asked = [
        flag(name, given[name]) for name in ("alpha", "rank", "mu", "standardize") if name in given
    ]
    asked += ["--latent"] * latent + ["--method reason"] * (method == "reason")
    if asked:
        raise ValueError(
            f"--by chooses a sparse graph for each group by itself, which rules out {asked[0]}. "
            "For other models, give two groups' tables to compare."
        )


def resolve_columns(wanted: Any, columns: Columns) -> list[Name]:
    """The names of the columns that a flag gives by name, list, pattern or position."""
    known = {str(name): name for name in columns.side}
    words = expand_names(settings.several(wanted), columns.side)
    return [known[word] if word in known else columns.everything[int(word)] for word in words]


def check_resumption(
    model: FittedGraph,
    state: Path,
    method: str | None,
    latent: bool,
    given: Mapping[str, Any],
    prepare: str | None,
) -> None:
    """Compare the flags with a checkpoint's parameters.

    A change that the rows already taken in rule out is refused. Any other gets a notice.
    """

    def conflict(saved: str, asked: str) -> ValueError:
        return ValueError(
            f"{state} was fitted {saved}, which conflicts with {asked}. Leave that flag out to "
            "carry on, or give a new --state file."
        )

    record, saved = model.provenance, model.get_params()
    if record.get("prepare") == "rank" or prepare == "rank":
        raise ValueError(
            f"--prepare rank needs all rows at once, so {state} cannot be carried on. Fit all the "
            "files together, with a new --state file."
        )
    if method not in (None, model.method):
        raise conflict(_with_flag("method", model.method), f"--method {method}")
    if latent and not isinstance(model, FittedLatentGraph):
        raise conflict("without hidden factors", "--latent, --rank or --mu")
    prepared = saved["prepare"] or record.get("prepare", prepare)
    if prepare not in (None, prepared):
        raise conflict(_with_flag("prepare", prepared), f"--prepare {prepare}")
    changed = {k: v for k, v in given.items() if k in saved and _as_typed(saved[k]) != _as_typed(v)}
    for name, value in changed.items():
        # The exact method solves anew from the moments, so only what shaped them is fixed.
        fixed = name in settings.NAMES or "cv" in (value, saved[name])
        if fixed or (model.method == "reason" and name != "max_features"):
            raise conflict(_with_flag(name, saved[name]), flag(name, value))
    for name, value in changed.items():
        notice(f"{state} was fitted {_with_flag(name, saved[name])}; now {flag(name, value)}.")


def flag(name: str, value: Any = True) -> str:
    """The flag that gives a parameter this value, quoted so that it can be pasted."""
    words = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{words}" if value else f"--no-{words}"
    return quoted_flag(f"--{words}", _as_typed(value))


def _as_typed(value: Any) -> str:
    """A parameter's value as it is typed on the command line."""
    if isinstance(value, Mapping):
        value = sorted({code for codes in value.values() for code in settings.several(codes)})
    items = settings.several(value) or [NONE]
    return ",".join(f"{item:.12g}" if isinstance(item, float) else str(item) for item in items)


def _with_flag(name: str, value: Any) -> str:
    """A phrase such as "with --lags 2", or "without --lags" for None."""
    return f"without {flag(name)}" if value is None else f"with {flag(name, value)}"
