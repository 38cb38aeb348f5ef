"""No row is lost or counted twice, and files are all old or all new."""

import errno
import gzip
import lzma
import os
import shutil
import signal
import sys
from collections import deque
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import latentgraph as lg
from latentgraph.cli.job import Job
from latentgraph.io.atomic import Replacement, sole_writer
from tests.cli.conftest import NAMES, fitted, refused, run

WATCH = ["watch", "log.csv", "--state", "s.npz", "--alpha", 0.5, "--every", 10**6]
ONCE = [*WATCH, "--no-follow"]
pytestmark = pytest.mark.filterwarnings("ignore::latentgraph.DataWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or devices")


def assert_holds(rows):
    model, rows = lg.load("s.npz"), np.asarray(rows)
    assert model.n_samples_seen_ == len(rows)
    assert_allclose(model.location_, rows.mean(axis=0), rtol=1e-10)


def watch_through(monkeypatch, *steps, words=WATCH, status=0, number=signal.SIGTERM):
    """Watch, doing one step at each pause. The signal comes with the last."""
    waiting = deque(steps)

    def pause(_):
        if waiting:
            waiting.popleft()()
            if not waiting and not status:
                signal.raise_signal(number)

    monkeypatch.setattr("latentgraph.io.follow.sleep", pause)
    return run(*words, status=status)


def while_reading(monkeypatch, *steps):
    """Read files in small pieces, and do one step each time that the model has taken some rows."""
    waiting, take = deque(steps), Job.take

    def take_and_step(job, rows):
        take(job, rows)
        if waiting:
            waiting.popleft()()

    monkeypatch.setattr("latentgraph.io.follow._PIECE_BYTES", 300)
    monkeypatch.setattr(Job, "take", take_and_step)


class Log:
    """A logger, and all that may happen to its file. It knows each row that it has written.

    One that ``keeps_offset`` is run as ``program > log.csv``, and does not notice a truncation.
    """

    def __init__(self, is_long=False, keeps_offset=False):
        self.rng, self.is_long, self.keeps_offset = np.random.default_rng(0), is_long, keeps_offset
        self.rows, self.unwritten, self.rotations, self.in_file = [], "", 0, 0
        self.begin()
        self.append(12)

    def begin(self):
        Path("log.csv").write_text("time,name,value\n" if self.is_long else "a,b,c\n")
        self.in_file, self.offset = 0, os.path.getsize("log.csv")

    def write(self, text):
        with open("log.csv", "r+b") as file:
            file.seek(self.offset)
            self.offset += file.write((self.unwritten + text).encode())
        self.unwritten = ""

    def text(self, count):
        lines = []
        for row in self.rng.uniform(1, 9, (count, 3)).round(6).tolist():
            self.rows.append(row)
            time = pd.Timestamp(2024, 1, 1) + pd.Timedelta(minutes=len(self.rows))
            long = (f"{time},{name},{x}\n" for name, x in zip("abc", row, strict=True))
            lines += long if self.is_long else [",".join(map(str, row)) + "\n"]
        self.in_file += count
        return "".join(lines)

    def append(self, count=3):
        self.write(self.text(count))

    def burst(self):
        self.append(30)

    def half_line(self):
        text = self.text(1)
        self.write(text[:-4])
        self.unwritten = text[-4:]

    def bad_line(self):
        self.write("1,2\n")

    def _shift(self, move):
        for k in range(self.rotations, 0, -1):
            suffix = "" if os.path.exists(f"log.csv.{k}") else ".gz"
            os.rename(f"log.csv.{k}{suffix}", f"log.csv.{k + 1}{suffix}")
        self.rotations += 1
        move("log.csv", "log.csv.1")

    def rotate(self):
        self.write("")
        self._shift(os.rename)
        self.begin()

    def copy_and_truncate(self):
        if self.keeps_offset:
            if self.is_long:  # a row whose readings lie in two files is read as two rows
                self.write("")
            self._shift(shutil.copy)
            os.truncate("log.csv", 0)
        else:
            self.write("")
            self._shift(shutil.copy)
            self.begin()
        self.append(1)

    def compress(self):
        for old in Path().glob("log.csv.*[0-9]"):
            Path(f"{old}.gz").write_bytes(gzip.compress(old.read_bytes()))
            shutil.copystat(old, f"{old}.gz")
            old.unlink()

    def rewrite_with_more(self):
        Path("new").write_text(Path("log.csv").read_text() + self.unwritten + self.text(2))
        self.unwritten, self.offset = "", os.path.getsize("new")
        os.replace("new", "log.csv")

    def overwrite(self):
        """This destroys rows, so it is only done when all have been read."""
        if not self.unwritten:
            count = self.in_file + 2
            self.begin()
            self.append(count)


STEPS = st.lists(
    st.sampled_from(
        [
            *("append", "burst", "half_line", "bad_line"),
            *("rotate", "copy_and_truncate", "compress", "rewrite_with_more"),
        ]
    ),
    max_size=3,
)
RUNS = st.tuples(
    STEPS,
    st.lists(STEPS, max_size=3),
    st.lists(st.tuples(st.booleans(), STEPS), min_size=1, max_size=4),
    st.sampled_from(["signal", "kill", "no-follow"]),
)


@posix
@settings(
    max_examples=int(os.environ.get("LATENTGRAPH_EXAMPLES", 15)),
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    is_long=st.booleans(), keeps_offset=st.booleans(), runs=st.lists(RUNS, min_size=1, max_size=3)
)
def test_every_row_counts_once_whatever_happens(monkeypatch, is_long, keeps_offset, runs):
    with TemporaryDirectory() as folder, monkeypatch.context() as patch:
        patch.chdir(folder)
        log, take = Log(is_long, keeps_offset), Job.take
        run(*ONCE)

        def doing(names):
            return lambda: [getattr(log, name)() for name in names]

        for while_stopped, while_catching_up, pauses, end in runs:
            doing(while_stopped)()
            patch.setattr(Job, "take", take)
            while_reading(patch, *map(doing, while_catching_up))
            if end == "no-follow":
                run(*ONCE)
                continue
            saved, steps = Path("s.npz").read_bytes(), []
            for overwrites, names in pauses:
                overwrites = overwrites and end != "kill"
                steps += [doing(["overwrite"]), doing([])] * overwrites + [doing(names)]
            watch_through(patch, *steps)
            if end == "kill":  # before any save
                Path("s.npz").write_bytes(saved)
        patch.setattr(Job, "take", take)
        log.write("")
        run(*ONCE)
        assert_holds(log.rows)


@pytest.mark.parametrize("again", ["rotate", "copy_and_truncate"])
@pytest.mark.parametrize("keeps_offset", [False, True])
def test_rotations_while_catching_up_lose_nothing(again, keeps_offset, monkeypatch):
    log = Log(keeps_offset=keeps_offset)
    run(*ONCE)
    log.burst()
    log.copy_and_truncate()
    log.burst()
    while_reading(monkeypatch, getattr(log, again), log.burst, log.copy_and_truncate)
    assert "lost" not in run(*ONCE).stderr
    assert_holds(log.rows)


@pytest.mark.parametrize("is_long", [False, True])
def test_a_line_is_joined_across_the_hole_that_truncation_leaves(is_long):
    log = Log(is_long, keeps_offset=True)
    run(*ONCE)
    log.half_line()
    log.copy_and_truncate()
    assert Path("log.csv").read_bytes().startswith(bytes(100))
    for _ in range(2):
        log.append()
        assert "lost" not in run(*ONCE).stderr
        assert_holds(log.rows)


def test_rows_written_between_the_copy_and_the_truncation_are_reported_lost():
    log = Log(keeps_offset=True)
    run(*ONCE)
    shutil.copy("log.csv", "log.csv.1")
    log.write(missed := log.text(2))
    os.truncate("log.csv", 0)
    log.append()
    assert f"had {len(missed)} bytes more when it was emptied" in run(*ONCE).stderr
    assert_holds(log.rows[:12] + log.rows[14:])


@pytest.mark.parametrize(
    ("name", "pack"), [("log.csv.1.gz", gzip.compress), ("log-20240131.csv.xz", lzma.compress)]
)
@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_file_that_was_compressed_between_runs(name, pack, is_damaged):
    log = Log()
    run(*ONCE)
    log.append(5)
    Path(name).write_bytes(pack(Path("log.csv").read_bytes())[: -30 if is_damaged else None])
    log.begin()
    log.append()
    assert (f"rows of {name} are lost" in run(*ONCE).stderr) == is_damaged
    run(*ONCE)
    assert_holds(log.rows[:12] + log.rows[17:] if is_damaged else log.rows)


def test_a_file_that_vanished_between_runs_is_reported_once():
    log = Log()
    run(*ONCE)
    log.append(5)
    log.overwrite()
    assert "rows after the 12 that the model has of it are lost" in run(*ONCE).stderr
    assert "lost" not in run(*ONCE).stderr
    assert_holds(log.rows[:12] + log.rows[17:])


@pytest.mark.parametrize("refill", ["begin", "overwrite"])
def test_rows_that_are_destroyed_before_they_are_read_are_reported(refill, monkeypatch):
    log = Log()
    run(*ONCE)
    log.append(100)
    size = log.offset
    while_reading(monkeypatch, getattr(log, refill))
    assert f"its last {size - 600:,} bytes had not been read, and are lost" in run(*ONCE).stderr


def test_an_unfinished_line_waits_for_its_end(table):
    text = table[:100].to_csv(index=False)
    cut = text.index("\n", 3000) - 6
    Path("log.csv").write_text(text[:cut])
    assert "held back" in run(*ONCE).stderr
    Path("log.csv").write_text(text)
    run(*ONCE)
    assert_holds(table[:100])


def test_a_flag_that_admits_earlier_lines_repeats_no_row(table):
    lines = table[:100].to_csv(index=False).splitlines(keepends=True)
    Path("log.csv").write_text("".join([*lines[:50], "1,2,ERR,4,5,6\n", *lines[50:]]))
    run(*ONCE)
    run(*ONCE, "--na", "ERR")
    assert_holds(table[:100])


def test_a_longer_file_that_is_copied_over_is_read_from_its_start(table, monkeypatch):
    table[:300].to_csv("log.csv", index=False)
    watch_through(monkeypatch, lambda: shutil.copy("two.csv", "log.csv"), list)
    assert_holds(pd.concat([table[:300], table[700:]]))


@pytest.mark.parametrize("change", ["reordered", "extra", "headerless", "renamed"])
def test_a_rotated_file_is_matched_by_name_or_refused(change, table, monkeypatch):
    table[:100].to_csv("log.csv", index=False)
    later = table[100:200]
    later = {
        "reordered": later[NAMES[::-1]],
        "extra": later.assign(z=1.5)[["z", *NAMES]],
        "renamed": later.rename(columns={"f": "g"}),
    }.get(change, later)

    def rotate():
        os.rename("log.csv", "old")
        later.to_csv("log.csv", index=False, header=change != "headerless")

    result = watch_through(monkeypatch, rotate, list, status=2 * (change == "renamed"))
    assert ("missing: 'f'; new: 'g'" in result.stderr) == (change == "renamed")
    assert_holds(table[: 100 if change == "renamed" else 200])


def test_other_files_in_the_folder_are_not_taken_for_rotated_ones(table):
    table[:100].to_csv("log.csv", index=False)
    run(*ONCE)
    table[:500].to_csv("log_all.csv", index=False)
    table[500:600].to_csv("log.csv", index=False)
    run(*ONCE)
    assert_holds(pd.concat([table[:100], table[500:600]]))


@posix
def test_a_hang_up_saves(table, monkeypatch):
    shutil.copy("one.csv", "log.csv")
    usual = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        watch_through(monkeypatch, list, number=signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, usual)
    assert_holds(table[:700])


def test_an_error_saves_the_rows_before_it(table, monkeypatch):
    shutil.copy("one.csv", "log.csv")

    def add_another_table():
        table[NAMES[::-1]].to_csv("log.csv", mode="a", index=False)

    assert (
        "line 702: a second header"
        in watch_through(monkeypatch, add_another_table, status=2).stderr
    )
    assert_holds(table[:700])


def test_rows_that_share_a_piece_with_an_error_are_saved_too(table):
    text = table[:700].to_csv(index=False) + table[NAMES[::-1]][:5].to_csv(index=False)
    run("watch", "--state", "s.npz", stdin=text, status=2)
    assert_holds(table[:700])


def test_half_a_surrogate_and_an_endless_line_are_skipped(table, monkeypatch):
    monkeypatch.setattr("latentgraph.io.text.decode.LONGEST_LINE", 1 << 20)
    lines = table[:60].to_json(orient="records", lines=True).splitlines(keepends=True)
    bad = ['{"a": "\\ud83d"}\n', '{"\\ud83d": 1}\n', "7" * (2 << 20) + "\n", "?\n"]
    Path("log.csv").write_text("".join(lines[:30] + bad + lines[30:]))
    stderr = run(*ONCE).stderr
    assert all(f"skipped log.csv, line {number}" in stderr for number in (31, 32, 33, 34))
    assert "line 33: it is longer than the limit" in stderr
    assert_holds(table[:60])


def test_a_compressed_file_is_taken_up_where_it_was_left(table):
    Path("log.csv").write_bytes(gzip.compress(Path("one.csv").read_bytes()))
    run(*ONCE)
    run(*ONCE)
    assert_holds(table[:700])


def test_a_file_is_known_under_another_name(table):
    run("fit", "one.csv", "--state", "s.npz")
    os.rename("one.csv", "log.csv")
    run(*ONCE)
    assert_holds(table[:700])
    assert "already has 700 rows of log.csv" in run("fit", "log.csv", "--state", "s.npz").stderr


def test_a_second_writer_is_refused_and_no_lock_is_left():
    before = set(os.listdir())
    with sole_writer("s.npz"):
        assert "s.npz is in use" in refused("fit", "one.csv", "--state", "s.npz")
        assert "s.npz is in use" in refused("watch", "one.csv", "--state", "./s.npz")
    assert fitted("one.csv", "--state", "s.npz")["n_samples"] == 700
    assert set(os.listdir()) == before | {"s.npz"}


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ("o/model.npz", ["fit", "two.csv"]),
        ("o/model.npz", ["fit", "two.csv", "--state", "s.npz"]),
        ("o/model.npz", ["report", "o/model.npz"]),
        ("o/groups/old/model.npz", ["compare", "one.csv", "two.csv"]),
    ],
)
def test_no_command_writes_over_a_state_that_is_in_use(state, words):
    Path(state).parent.mkdir(parents=True)
    run("fit", "one.csv", "--state", state)
    before = contents()
    with sole_writer(state):
        assert "model.npz is in use" in refused(*words, "--out", "o")
    assert contents() == before


def test_the_state_may_be_the_model_of_the_results(monkeypatch):
    monkeypatch.setattr("latentgraph.cli.outputs.FILES", ("edges.csv",))
    os.mkdir("o")
    run("fit", "one.csv", "--state", "o/model.npz", "--out", "o")
    assert sorted(os.listdir("o")) == ["edges.csv", "model.npz", "ranked_edges.csv"]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def fill_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_outputs_and_state_are_all_old_or_all_new(monkeypatch):
    # The pictures take seconds, and are not what is tested here.
    monkeypatch.setattr("latentgraph.cli.outputs.FILES", ("edges.csv", "graph.graphml"))
    words = ["fit", "two.csv", "--out", "out", "--state", "s.npz"]
    run("fit", "one.csv", "--out", "out", "--rank", 1)
    run("fit", "one.csv", "--state", "s.npz")
    before = contents()
    for broken, named in [("numpy.savez", "model.npz"), ("click.echo", "standard output")]:
        with monkeypatch.context() as patch:
            patch.setattr(broken, fill_disk)
            patch.setattr("latentgraph.cli.console._close_output", list)
            assert f"{named}: No space left" in refused(*words)
        assert contents() == before
    run(*words)
    assert sorted(os.listdir("out")) == [
        "edges.csv",
        "graph.graphml",
        "model.npz",
        "ranked_edges.csv",
    ]


@pytest.mark.parametrize("failing", range(5))
def test_a_replacement_that_fails_midway_is_undone(failing, monkeypatch):
    before, calls, replace = contents(), iter(range(99)), os.replace
    monkeypatch.setattr(os, "replace", lambda *p: (replace, fill_disk)[next(calls) == failing](*p))
    with pytest.raises(OSError, match=r"\.csv"), Replacement() as changes:
        changes.remove("all.csv")
        with changes.drafts("one.csv", "new.csv", "two.csv") as drafts:
            for draft in drafts:
                draft.write_text("new")
    assert contents() == before


@pytest.mark.parametrize("tidies_up", [False, True])
def test_the_error_names_the_file_that_was_being_written(tidies_up):
    with (
        pytest.raises(OSError, match=r"b\.png"),
        Replacement() as changes,
        changes.drafts("a.csv", "b.png", "c.pdf") as drafts,
    ):
        drafts[0].write_text("whole")
        drafts[1].unlink() if tidies_up else drafts[1].write_text("")
        fill_disk()
