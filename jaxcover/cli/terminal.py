"""What the commands share: argument types, messages, JSON and progress."""

import argparse
import contextlib
import json
import math
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

CHECK_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def whole(least: int, most: int = 2**53) -> Callable[[str], int]:
    """An argument type for whole numbers, which may read `1e8` or `100_000`."""

    def parse(text: str) -> int:
        with contextlib.suppress(ValueError):
            if least <= float(text) <= most and float(text).is_integer():
                return int(float(text))
        wanted = f"from {least} to {most:,}" if most < 2**53 else f">= {least}"
        raise argparse.ArgumentTypeError(f"must be a whole number {wanted}, not {text!r}")

    return parse


def positive(text: str) -> float:
    """An argument type for finite numbers above zero."""
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def share(text: str) -> float:
    """An argument type for finite numbers from zero up, which may read `0.01` or `1%`."""
    with contextlib.suppress(ValueError):
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if 0 <= value < math.inf:
            return value
    raise argparse.ArgumentTypeError(f"must be a share such as 0.01 or 1%, not {text!r}")


def add_time_limit(parser: argparse.ArgumentParser, what: str = "stop") -> None:
    about = f"{what} after this many seconds"
    parser.add_argument("--time-limit", type=positive, metavar="S", help=about)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def note(message: str) -> None:
    """One line on stderr."""
    with contextlib.suppress(OSError):  # there is nowhere else to say it
        _write(sys.stderr, f"jaxcover: {printable(message)}")


def say(line: str) -> None:
    """One line on stdout. If the reader has gone, as after `| head`, the command goes on."""
    with contextlib.suppress(BrokenPipeError):
        _write(sys.stdout, line)


def _write(stream: Any, line: str) -> None:
    if stream is None:
        return
    try:
        encoding = stream.encoding or "utf-8"
        print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        give_up(stream)
        raise


def give_up(stream: Any) -> None:
    """Send a stream that cannot be written nowhere, or Python would try again as it exits."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def report(fields: dict[str, Any], as_json: bool) -> None:
    """A result on stdout. JSON has no infinity, so there it is null."""
    if as_json:
        finite = {
            k: None if isinstance(v, float) and not math.isfinite(v) else v
            for k, v in fields.items()
        }
        say(json.dumps(finite))
        return
    for key, value in fields.items():
        if value is not None:
            digits = ".2f" if key == "seconds" else ".2f" if value == 0 else "#.8g"
            text = format(value, digits) if isinstance(value, float) else str(value)
            say(f"{key.replace('_', ' '):<12} {printable(text)}")


@contextlib.contextmanager
def progress(total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yield `show(text, done=None)`: a live line on stderr if that is a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda text, done=None: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns: list[Any] = [bars.SpinnerColumn(), bars.TextColumn("{task.description}", markup=False)]
    columns += (
        [bars.BarColumn(), bars.TimeRemainingColumn()] if total else [bars.TimeElapsedColumn()]
    )
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as live:
        task = live.add_task("starting", total=total)
        yield lambda text, done=None: live.update(task, description=printable(text), completed=done)
