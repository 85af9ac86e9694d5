"""Read a model file, with SCIP's complaints turned into one message."""

import codecs
import gzip
import os
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any

import pyscipopt

from jaxcover.scip.settings import parameters, plain_numbers
from jaxcover.support.files import PathLike
from jaxcover.support.streams import captured

MAX_BYTES = 2**30
_KEEP_SMALL_NUMBERS = {"numerics/epsilon": 1e-20}  # its least; by default 1e-9 is read as zero
# A name with indices, as gurobipy writes it. SCIP takes the bracket for the start of products.
_INDEXED = re.compile(
    r"(?<![^\s:*+\[-])(?![\d.])[^\s:*^+<>=\[\]-]+(?:\[[^\s\[\]*^<>]+\][\w.]*)+", re.ASCII
)
_STAND_IN = re.compile(r"jaxcover_name_(\d+)_")


def read_model(path: PathLike) -> Any:
    """A quiet `pyscipopt.Model` from any file that SCIP reads, or a ValueError with the cause."""
    _check_size(path, os.path.getsize(path))
    with tempfile.TemporaryDirectory() as folder:
        plain, names = _for_scip(Path(path), Path(folder))
        try:
            model = _read(plain, path)
        except ValueError as error:
            raise ValueError(_named(str(error), names)) from None
        if names:
            model = _read(_with_names(model, names, Path(folder)), path)
    if not model.getNVars():
        raise ValueError(
            f"SCIP finds no variables in {path}: is it in the format that its suffix names?"
        )
    return model


def _check_size(path: PathLike, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_BYTES // 2**30} GiB")


def _for_scip(path: Path, folder: Path) -> tuple[Path, list[str]]:
    """The file, or a copy without a byte-order mark and with stand-ins for these names."""
    packed = path.suffix.lower() == ".gz"
    name = path.stem if packed else path.name
    with (gzip.open if packed else open)(path, "rb") as file:
        try:
            data = file.read(3)
            marked = data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            is_lp = name.lower().endswith(".lp")
            if not (marked or is_lp):
                return path, []
            data += file.read(MAX_BYTES)
        except (OSError, EOFError, zlib.error):  # SCIP reads a plain file of that name too
            return path, []
    _check_size(path, len(data))
    wide = marked and not data.startswith(codecs.BOM_UTF8)
    text = data.decode("utf-16", "replace") if wide else data.decode("utf-8-sig", "surrogateescape")
    text = re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)  # as Latin-1
    numbers: dict[str, int] = {}
    if is_lp and re.search(r"[^\s:+-]\[", text):
        text = _INDEXED.sub(
            lambda found: f"jaxcover_name_{numbers.setdefault(found[0], len(numbers))}_",
            re.sub(r"\\.*", "", re.sub(r"\r\n?", "\n", text)),  # without the comments
        )
    if not (marked or numbers):
        return path, []
    (folder / name).write_text(text, "utf-8")
    return folder / name, list(numbers)


def _with_names(model: Any, names: list[str], folder: Path) -> Path:
    """PySCIPOpt cannot rename, so the model goes through CIP, a format that takes any name."""
    copy = folder / "named.cip"
    with plain_numbers(), parameters(model, _KEEP_SMALL_NUMBERS):
        model.writeProblem(str(copy), verbose=False)
    copy.write_text(_named(copy.read_text("utf-8", errors="replace"), names), "utf-8")
    return copy


def _named(text: str, names: list[str]) -> str:
    return _STAND_IN.sub(lambda found: names[int(found[1])], text) if names else text


def _read(file: Path, shown: PathLike) -> Any:
    model = pyscipopt.Model()
    model.hideOutput()
    with captured(1), captured(2) as errors:
        try:
            with plain_numbers(), parameters(model, _KEEP_SMALL_NUMBERS):
                model.readProblem(str(file))
        except Exception as error:  # PySCIPOpt raises plain Exceptions
            errors.seek(0)
            said = re.findall(r"ERROR: *(.+)", errors.read(2000).decode(errors="replace"))
            unknown = "plugin" in str(error)
            cause = (
                "its suffix is not one of .lp, .mps, .osil, .cip or .nl"
                if unknown
                else [*said, error][0]
            )
            raise ValueError(f"SCIP cannot read {shown}: {cause}") from None
    return model
