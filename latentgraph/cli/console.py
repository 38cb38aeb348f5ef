"""The commands' output: results, one-line notices, and errors without a traceback."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import click


def notice(message: object, kind: str = "notice") -> None:
    """Print one line on standard error, above any progress bar."""
    line = f"{kind}: {printable(' '.join(str(message).splitlines()))}"
    with suppress(OSError):  # a closed terminal must not stop the command
        if "tqdm" in sys.modules:
            sys.modules["tqdm"].tqdm.write(line, file=sys.stderr)
        else:
            click.echo(line, err=True)


def emit(text: str) -> None:
    """Print a result on standard output, and flush it."""
    try:
        click.echo(text)
    except OSError as error:
        _close_output()
        raise OSError(error.errno, error.strerror, "standard output") from None


def _close_output() -> None:
    """Send standard output to the null device, so that Python's flush at exit does not fail too."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def printable(text: str) -> str:
    """Escape control characters, so that text from a file cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\u00a0" else repr(c)[1:-1] for c in text)


@contextmanager
def quick_imports() -> Iterator[None]:
    """Pause the garbage collector while a command imports the numerical libraries.

    The collector would search their objects again and again, and at exit, and free none of them.
    """
    if "pandas" in sys.modules:  # the command is running inside someone else's program
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class Program(click.Group):
    """The group of commands. A user's mistake ends it with status 2, and a closed pipe quietly."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # Only a command's own work is wrapped, so that --help does not have to import numba.
        for command in self.commands.values():
            if command.callback:
                command.callback = _announcing_compilation()(command.callback)

    def main(self, *args: Any, **options: Any) -> NoReturn:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        options["standalone_mode"] = False
        try:
            with _warnings_as_notices():
                sys.exit(super().main(*args, **options) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
        except click.Abort:
            sys.exit(130)  # the shell's status for Ctrl-C
        except click.ClickException as error:
            notice(error.format_message(), "error")
        except OSError as error:
            notice(f"{error.filename}: {error.strerror}." if error.filename else error, "error")
        except MemoryError as error:
            notice(f"Out of memory. {error}", "error")
        except ValueError as error:
            notice(error, "error")
        sys.exit(2)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        """Read ``--trend steps`` as one flag. Before any other word, ``--trend`` takes no value."""
        words: list[str] = []
        for word in args:
            if word == "steps" and words[-1:] == ["--trend"] and not os.path.isfile(word):
                words[-1] = "--trend-steps"
            else:
                words.append("--trend-steps" if word == "--trend=steps" else word)
        return super().resolve_command(ctx, words)

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except BrokenPipeError:
            _close_output()


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    """Explain the wait, once, if numba has to compile. Like a progress bar, it needs a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from numba.core import event  # numba's documented Event API

    class Announcer(event.Listener):
        announced = False

        def on_start(self, _: object) -> None:
            if not self.announced:
                notice("Compiling for this machine, which takes some seconds. Later runs reuse it.")
            self.announced = True

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


@contextmanager
def _warnings_as_notices() -> Iterator[None]:
    """Print each warning as a one-line notice."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: notice(message)
        yield
