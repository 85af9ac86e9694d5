"""Writing files so that a crash or Ctrl-C never leaves half of one."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which takes the place of `path` on success."""
    check_writable(path)
    target = Path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix.lower()}")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def check_writable(path: PathLike, keep: PathLike | None = None) -> None:
    """Raise an OSError that says why `path` cannot be written. Call it before long work."""
    target = Path(path).resolve()
    if keep is not None and target == Path(keep).resolve():
        raise OSError(f"cannot write {path}: it is the input")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise OSError(f"cannot write {path}: its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise OSError(f"cannot write {path}: its folder is read-only")


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
