"""Read a model file, with SCIP's complaints turned into one message."""

import bz2
import codecs
import gzip
import os
import re
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import pyscipopt

from jaxcover.scip import dialects, library
from jaxcover.scip.settings import parameters
from jaxcover.support.files import PathLike
from jaxcover.support.formats import PACKED, READ, refuse_other_formats

MAX_BYTES = 2**30
_KEEP_SMALL_NUMBERS = {"numerics/epsilon": 1e-20}  # its least; by default 1e-9 is read as zero
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_MARKS = codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_READ_AGAIN = (
    "import sys, pyscipopt; m = pyscipopt.Model(); m.hideOutput(); m.readProblem(sys.argv[1])"
)


def read_model(path: PathLike) -> Any:
    """A quiet `pyscipopt.Model` from any file that SCIP reads, or a ValueError with the cause.

    The file may be packed as .gz or .bz2, and an LP file may be JuMP's or gurobipy's.
    """
    refuse_other_formats(path)
    names: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        try:
            plain, names = _for_scip(Path(path), Path(folder))
            model = _read(plain)
            if names:
                model = _read(_with_names(model, names, Path(folder)))
        except ValueError as error:
            cause = dialects.with_names(str(error), names)
            raise ValueError(f"SCIP cannot read {path}: {cause}") from None
    if model.getProbName().startswith(folder):  # an LP file's name is its path
        model.setProbName(os.fspath(path))
    if not model.getNVars():
        raise ValueError(
            f"SCIP finds no variables in {path}: is it in the format that its suffix names?"
        )
    return model


def _for_scip(path: Path, folder: Path) -> tuple[Path, list[str]]:
    """The file, or a plain copy that SCIP reads, with stand-ins for these names."""
    name = path.stem if path.suffix.lower() in PACKED else path.name
    given = _unpacked(path)
    names: list[str] = []
    if name.lower().endswith((".lp", ".mps")) or given.startswith(_MARKS):
        text = _with_line_feeds(_decoded(given))
        if name.lower().endswith(".lp"):
            text, names = dialects.for_scip(text)
        elif "\nGENCONS" in text:
            dialects.refuse_gurobi_sections(text)
        data = text.encode()
    elif name.lower().endswith(".cip") or (name.lower().endswith(".nl") and given[:1] == b"g"):
        data = _with_line_feeds(given.decode("latin-1")).encode("latin-1")
    else:
        data = given
    if data == given and name == path.name:  # some formats have files beside them
        return path.absolute(), []
    _write(folder / name, data)
    return folder / name, names


def _with_line_feeds(text: str) -> str:
    """SCIP does not take a lone carriage return for the end of a line."""
    return re.sub(r"\r(?!\n)", "\n", text)


def _unpacked(path: Path) -> bytes:
    with open(path, "rb") as file:
        start = file.peek(3)
        is_packed = path.suffix.lower() in PACKED
        unpack = [
            opener for mark, opener in _UNPACKERS.items() if is_packed and start.startswith(mark)
        ]
        try:
            too_large = os.fstat(file.fileno()).st_size > MAX_BYTES
            data = b"" if too_large else (unpack[0](file) if unpack else file).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"it is damaged: {error}") from None
    if too_large or len(data) > MAX_BYTES:
        raise ValueError(f"it is past the limit of {MAX_BYTES // 2**30} GiB")
    return data


def _decoded(data: bytes) -> str:
    if data.startswith(_MARKS[1:]):
        return data.decode("utf-16", "replace")
    text = data.decode("utf-8-sig", "surrogateescape")
    if text.isascii():
        return text
    return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)  # as Latin-1


def _write(copy: Path, data: bytes) -> None:
    try:
        copy.write_bytes(data)
    except OSError as error:
        where = f"a working copy of the model in {copy.parent.parent}"
        raise OSError(f"cannot write {where}: {error.strerror}") from None


def _with_names(model: Any, names: list[str], folder: Path) -> Path:
    """PySCIPOpt cannot rename, so the model goes through CIP, a format that takes any name."""
    copy = folder / "named.cip"
    with parameters(model, _KEEP_SMALL_NUMBERS):
        text = library.cip_text(model, copy, generic_names=False)
    _write(copy, dialects.with_names(text, names).encode())
    return copy


def _read(file: Path) -> Any:
    model = pyscipopt.Model()
    model.hideOutput()
    with parameters(model, _KEEP_SMALL_NUMBERS):
        if library.read(model, file):
            return model
    # SCIP gives the cause only on stderr, which is the whole process's and not ours to take.
    again = subprocess.run([sys.executable, "-c", _READ_AGAIN, file], capture_output=True)
    said = again.stderr.decode(errors="replace").strip()
    if "plugin" in said.rpartition("\n")[2]:
        raise ValueError(f"its suffix is not one of {READ}")
    raise ValueError([*re.findall(r"ERROR: *(.+)", said[:2000]), said.rpartition("\n")[2]][0])
