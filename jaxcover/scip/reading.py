"""Read a model file, with SCIP's complaints turned into one message."""

import codecs
import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyscipopt

from jaxcover.scip.settings import parameters, plain_numbers
from jaxcover.support.files import PathLike
from jaxcover.support.streams import captured

MAX_BYTES = 2**30
_KEEP_SMALL_NUMBERS = {"numerics/epsilon": 1e-20}  # its least; by default 1e-9 is read as zero


@contextlib.contextmanager
def _without_mark(path: Path) -> Iterator[Path]:
    """The file, or a plain copy if it starts with a byte-order mark, which SCIP misreads."""
    with open(path, "rb") as file:
        start = file.read(3)
    if not start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield path
        return
    text = path.read_text("utf-8-sig" if start == codecs.BOM_UTF8 else "utf-16", errors="replace")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder) / path.name).write_text(text, "utf-8")
        yield copy


def read_model(path: PathLike) -> Any:
    """A quiet `pyscipopt.Model` from any file that SCIP reads, or a ValueError with the cause."""
    if os.path.getsize(path) > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 2**30} GiB")
    model = pyscipopt.Model()
    model.hideOutput()
    with _without_mark(Path(path)) as plain, captured(1), captured(2) as errors:
        try:
            with plain_numbers(), parameters(model, _KEEP_SMALL_NUMBERS):
                model.readProblem(str(plain))
        except Exception as error:  # PySCIPOpt raises plain Exceptions
            errors.seek(0)
            said = re.findall(r"ERROR: *(.+)", errors.read(2000).decode(errors="replace"))
            unknown = "plugin" in str(error)
            cause = (
                "its suffix is not one of .lp, .mps, .osil, .cip or .nl"
                if unknown
                else [*said, error][0]
            )
            raise ValueError(f"SCIP cannot read {path}: {cause}") from None
    if not model.getNVars():
        raise ValueError(
            f"SCIP finds no variables in {path}: is it in the format that its suffix names?"
        )
    return model
