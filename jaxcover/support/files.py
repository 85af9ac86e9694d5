"""Write files atomically, and recognise model files by their names.

A file is written under a temporary name in the same folder, and then renamed. So a crash, Ctrl-C or
a full disk never leaves half of one. The formats of optimisation models are here, and not with
SCIP's reader, so that the command line can tell a model from its other kind of input, a list of
cutting-stock orders (lengths to cut and their demands), without importing SCIP.
"""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

PathLike = str | os.PathLike[str]

MODEL_SUFFIXES = (".lp", ".mps", ".osil", ".cip", ".nl")
"""The formats of models that we read."""

MODEL_SUFFIXES_IN_WORDS = f"{', '.join(MODEL_SUFFIXES[:-1])} or {MODEL_SUFFIXES[-1]}"

COMPRESSION_SUFFIXES = (".gz", ".bz2")

_UNREADABLE_FORMATS = {
    ".gms": "a GAMS model",
    ".mof.json": "in MathOptFormat",
    ".mod": "an AMPL or MathProg model",
    ".qplib": "in QPLIB's format",
    ".cbf": "in the Conic Benchmark Format",
    ".jl": "a Julia program",
    ".py": "a Python program",
    ".sav": "in CPLEX's binary format",
}


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    _write_atomically(path, [text])


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    """Write lines of UTF-8 text atomically, and end each with a newline."""
    _write_atomically(path, (f"{line}\n" for line in lines))


def _write_atomically(path: PathLike, parts: Iterable[str]) -> None:
    """Write the strings to a temporary file, flush it to the disk, and rename it to `path`."""
    check_writable(path)
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix.lower()}")
    try:
        with open(temporary, "w", encoding="utf-8", newline="") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        # The original error names the temporary file, or no file.
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: PathLike, keep: PathLike | None = None) -> None:
    """Raise an OSError that says why `path` cannot be written. Call this before long work.

    Args:
        keep: an input file, which must not be overwritten.
    """
    target = Path(path).resolve()
    if keep is not None and target == Path(keep).resolve():
        raise OSError(f"cannot write {path}: it is the input")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise OSError(f"cannot write {path}: its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise OSError(f"cannot write {path}: its folder is read-only")


def is_model_file(path: PathLike) -> bool:
    """Return whether the suffix is that of an optimisation model, even one that we cannot read.

    The command line chooses its reader by this. A model in a format that we lack then gets advice
    on what to export, and is not misread as a list of cutting-stock orders.
    """
    return _uncompressed_name(path).endswith((*MODEL_SUFFIXES, *_UNREADABLE_FORMATS))


def refuse_other_formats(path: PathLike) -> None:
    """Raise a ValueError that says what to export, if the suffix is of a model we cannot read.

    The user then gets advice in place of a parser's error. `_UNREADABLE_FORMATS` maps each such
    suffix to a description, and `MODEL_SUFFIXES_IN_WORDS` lists the suffixes that we do read.
    """
    name = _uncompressed_name(path)
    for suffix, description in _UNREADABLE_FORMATS.items():
        if name.endswith(suffix):
            raise ValueError(
                f"{path} is {description} ({suffix}), which is not read: "
                f"export it as {MODEL_SUFFIXES_IN_WORDS}"
            )


def _uncompressed_name(path: PathLike) -> str:
    """Return the file's name in lower case, without a last suffix such as `.gz`.

    What then ends the name is the suffix that tells the file's format.
    """
    name = Path(Path(path).name.lower())
    return name.stem if name.suffix in COMPRESSION_SUFFIXES else name.name
