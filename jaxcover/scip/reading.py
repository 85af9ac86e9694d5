"""Read a model file, with SCIP's complaints turned into one message."""

import os
import re
from typing import Any

import pyscipopt

from jaxcover.files import PathLike
from jaxcover.streams import captured

MAX_BYTES = 2**30


def read_model(path: PathLike) -> Any:
    """A quiet `pyscipopt.Model` from any file that SCIP reads, or a ValueError with the cause."""
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(f"{path} is past the limit of {MAX_BYTES // 2**30} GiB")
        start = file.read(4)
    if start.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        raise ValueError(
            f"{path} starts with a byte-order mark, which SCIP misreads: save it as plain UTF-8"
        )
    model = pyscipopt.Model()
    model.hideOutput()
    with captured(1), captured(2) as errors:
        try:
            model.readProblem(os.fspath(path))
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
