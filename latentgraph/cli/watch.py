"""``latentgraph watch``."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Event
from typing import Any

import click

from latentgraph.cli import flags

#: The signals that end a run cleanly. Each system has only some of them.
_STOPS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")


@click.command()
@click.argument("file", default="-", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@flags.model_flags
@flags.state_flag
@flags.fdr_flag("Announce only the edges that pass at this false discovery rate.")
@click.option(
    "--every",
    type=flags.COUNT,
    metavar="ROWS",
    help="Look at the graph this often. By default, when a tenth of the sample is new.",
)
@click.option(
    "--save-every",
    type=flags.POSITIVE,
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="Save to --state and --out this often, if there are new rows.",
)
@click.option(
    "--alarms",
    type=flags.Number(float, lambda x: 0 < x < 1, "a number between 0 and 1"),
    metavar="RATE",
    help="Also print when an alarm starts and ends. RATE is the share of normal rows that may "
    "raise one, such as 0.001. The rows of a fault are not learned.",
)
@click.option(
    "--accept-after",
    type=flags.COUNT,
    metavar="ROWS",
    help="End an alarm that has lasted this long, and learn on as if it were normal.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the files of fit --out current in this folder, with live.html, a page that "
    "follows the stream.",
)
@flags.groups_flag
@click.option("--follow/--no-follow", default=True, help="Wait at the end of FILE (default).")
@flags.reading_flags
def watch(
    file: str,
    fdr: float | None,
    every: int | None,
    save_every: float,
    alarms: float | None,
    accept_after: int | None,
    out: Path | None,
    groups: Path | None,
    follow: bool,
    **settings: Any,
) -> None:
    """Follow a stream, and print each change of its graph as JSON.

    FILE is a file that is still growing, or - for standard input (default). A malformed line is
    reported and skipped. However it ends, it saves to --state, and the next run carries on from
    there. To track a graph that changes, give --halflife auto.
    """
    if settings["prepare"] == "rank":
        raise click.UsageError("--prepare rank needs all rows at once, which a stream never has.")
    if accept_after and not alarms:
        raise click.UsageError("--accept-after needs --alarms.")
    if groups and not out:
        raise click.UsageError("--groups colours the pictures, so it needs --out.")
    with _stopped_by_signals() as stop, ExitStack() as stack:
        from latentgraph.cli.alarms import AlarmPrinter
        from latentgraph.cli.job import Job
        from latentgraph.cli.watcher import Watcher

        if out:
            out.mkdir(parents=True, exist_ok=True)  # first, since --state may lie in it
        job = Job(settings, live=True, keeps_levels=bool(alarms))
        saved = job.record.pop("alarms", None)  # a run without --alarms would leave it stale
        alarming = AlarmPrinter(job, alarms, accept_after, saved) if alarms else None
        folder = None
        if out:
            from latentgraph.cli.live_folder import LiveFolder

            folder = stack.enter_context(LiveFolder(out, job, file, groups, save_every))
        Watcher(job, file, fdr, every, save_every, alarming, folder).run(stop, follow)


@contextmanager
def _stopped_by_signals() -> Iterator[Event]:
    """Give an event that the first stopping signal sets, so that no row is half taken in.

    A second signal acts as it usually would.
    """
    stop = Event()
    usual = {number: signal.getsignal(number) for number in signal.Signals if number.name in _STOPS}
    # Whoever runs us under nohup means a hang-up to be ignored.
    usual = {n: how for n, how in usual.items() if (n.name, how) != ("SIGHUP", signal.SIG_IGN)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def on_signal(*_: object) -> None:
        stop.set()
        restore()

    for number in usual:
        signal.signal(number, on_signal)
    try:
        yield stop
    finally:
        restore()
