"""How the commands talk to the user: results, notes, a progress line, and the exit status.

Results go to stdout. Progress goes to stderr, and so do notes, which are one-line errors, warnings
and remarks. Text that comes from a user's file is escaped, so that the terminal does not obey any
control sequences in it. A stream that is closed, or whose reader has gone, does not stop a command,
which may still have files to write.
"""

import contextlib
import json
import math
import os
import sys
from collections.abc import Iterator
from typing import Any, Protocol, TextIO

EXIT_OK = 0
EXIT_CHECK_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130  # as a shell reports an end by SIGINT

STDOUT_DESCRIPTOR = 1
STDERR_DESCRIPTOR = 2


def printable(text: str) -> str:
    """Return the text with its control characters spelled out, as in a Python string literal."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode()
        for character in text
    )


def print_note(message: str) -> None:
    """Print one line on stderr, after the program's name."""
    with contextlib.suppress(OSError):  # there is nowhere else to say it
        _write_line(sys.stderr, f"jaxcover: {printable(message)}")


def print_line(line: str) -> None:
    """Print one line on stdout. If the reader has gone, as after `| head`, the command goes on."""
    with contextlib.suppress(BrokenPipeError):
        _write_line(sys.stdout, line)


def _write_line(stream: TextIO | None, line: str) -> None:
    """Write and flush a line, with escapes for characters that the stream's encoding lacks.

    If that fails, the stream is pointed at the null device, so that Python does not retry at exit,
    and the error is raised.
    """
    if stream is None:
        return
    try:
        encoding = stream.encoding or "utf-8"
        encodable = line.encode(encoding, "backslashreplace").decode(encoding)
        print(encodable, file=stream, flush=True)
    except OSError:
        discard_stream(stream)
        raise


def discard_stream(stream: TextIO) -> None:
    """Point a stream that cannot be written at the null device, or Python would retry at exit."""
    with open(os.devnull, "w") as null_device:
        os.dup2(null_device.fileno(), stream.fileno())


def print_result(fields: dict[str, Any], *, as_json: bool) -> None:
    """Print a result as one JSON object, or as a table of the fields that are not None."""
    if as_json:
        print_line(json.dumps({name: _json_value(value) for name, value in fields.items()}))
        return
    for name, value in fields.items():
        if value is not None:
            label = name.replace("_", " ")
            print_line(f"{label:<12} {printable(_table_text(name, value))}")


def _json_value(value: Any) -> Any:
    """Return a field's value for JSON, which has no infinity and no NaN: those become null."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _table_text(name: str, value: Any) -> str:
    """Format a field of a result. A float gets eight digits, unless it is a time or is zero."""
    if not isinstance(value, float):
        return str(value)
    if name == "seconds" or value == 0:
        return f"{value:.2f}"
    return f"{value:#.8g}"


class ShowProgress(Protocol):
    """The function that `progress_line` yields."""

    def __call__(self, text: str, done: float | None = None) -> None:
        """Replace the progress line's text, and move its bar to `done` if that is given.

        This is the type of the function that `progress_line` yields. `done` is the amount of work
        so far, out of the `total` that was passed to `progress_line`.
        """


def shows_progress() -> bool:
    """Return whether stderr is a terminal. Anywhere else a live progress line would be clutter."""
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def progress_line(total: float | None = None) -> Iterator[ShowProgress]:
    """Show a live line on stderr, if that is a terminal, and yield the function that updates it.

    With a `total` amount of work the line has a bar and the time remaining, and otherwise the time
    elapsed. It is erased at the end.
    """
    if not shows_progress():
        yield lambda text, done=None: None
        return
    from rich import progress
    from rich.console import Console

    columns = [progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)]
    if total:
        columns += [progress.BarColumn(), progress.TimeRemainingColumn()]
    else:
        columns.append(progress.TimeElapsedColumn())
    display = progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    with display:
        task = display.add_task("starting", total=total)

        def show(text: str, done: float | None = None) -> None:
            display.update(task, description=printable(text), completed=done)

        yield show
