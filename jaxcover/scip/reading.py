"""Read a model file through SCIP, and turn SCIP's complaints into one error message.

SCIP's readers refuse much that users have: bzip2, UTF-16, byte-order marks, lone carriage returns,
and the LP dialects of gurobipy and JuMP. Such a file is rewritten into a temporary working copy,
line for line, so that the line numbers in SCIP's messages stay true.

gurobipy writes names with indices, such as `x[0,1]`, and SCIP's LP reader takes the bracket for the
start of a quadratic term. Each such name is replaced by a stand-in, `jaxcover_name_0_` and so on,
whose number is the name's index in a list. PySCIPOpt cannot rename, so to get the names back the
model is then written in SCIP's own format, CIP, which takes any name, and is read a second time.

Users and the command line call `read_model`.
"""

import bz2
import codecs
import gzip
import io
import itertools
import os
import re
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

import pyscipopt

from jaxcover.scip import library
from jaxcover.support.files import (
    COMPRESSION_SUFFIXES,
    MODEL_SUFFIXES_IN_WORDS,
    PathLike,
    refuse_other_formats,
)

MAX_BYTES = 2**30

# This is the least epsilon that SCIP allows. By default it reads 1e-9 as zero.
_KEEP_SMALL_NUMBERS = {"numerics/epsilon": 1e-20}
_GZIP_SIGNATURE = b"\x1f\x8b"
_BZIP2_SIGNATURE = b"BZh"
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, *_UTF16_MARKS)
_READ_IN_CHILD = (
    "import sys, pyscipopt; m = pyscipopt.Model(); m.hideOutput(); m.readProblem(sys.argv[1])"
)
_SEARCHED_CHARACTERS = 2000  # of the child's stderr, for SCIP's first error

# The parts of an LP file.
_FLAGS = re.IGNORECASE | re.MULTILINE | re.ASCII
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_CONSTANT = rf"(?:[-+]\s*)?(?:{_NUMBER}|inf(?:inity)?\b)"
_COMMENT = re.compile(r"\\.*")
_BRACKET_AFTER_NAME = re.compile(r"\[(?<=[^\s:+-]\[)")
_INDEXED_NAME = re.compile(
    r"(?<![^\s:*+<>=\[-])(?![\d.])"  # at the start of a word that is no number
    r"[^\s:*^+<>=\[\]-]+"  # the name
    r"(?:\[[^\s\[\]*^<>]+\][\w.]*)+",  # its indices
    re.ASCII,
)
_STAND_IN = re.compile(r"jaxcover_name_(?P<number>\d+)_")
_CONSTRAINTS_KEYWORD = re.compile(r"^[ \t]*(?:subject\s+to|such\s+that|s\.?t\.?)(?=\s)", _FLAGS)
_KEYWORD_AFTER_CONSTRAINTS = re.compile(
    r"^[ \t]*(?:bounds?|gen(?:erals?)?|bin(?:ary|aries)?|sos|end)\s(?![ \t]*:)", _FLAGS
)
# This tests for the start of a word only after finding "user", which is three times as fast.
_USER_CUTS_KEYWORD = re.compile(r"user(?<!\Suser)[ \t]+cuts\b", _FLAGS)
_INDICATOR = re.compile(
    r"(?<!\S)(?:(?P<label>[^\s:]+)(?P<colon>\s*:\s*))?"
    rf"(?P<condition>[^\s:<>=]+\s*=\s*{_NUMBER}\s*->)",
    _FLAGS,
)
_RANGE_CONSTRAINT = re.compile(
    r"^[ \t]*(?:(?P<name>[^\s:]+)[ \t]*:\s*)?"
    rf"(?P<left>{_CONSTANT})\s*(?P<sense>[<>])=?"
    r"(?P<body>[^<>=:]+)"
    rf"(?P=sense)=?\s*(?P<right>{_CONSTANT})",
    _FLAGS,
)
_OBJECTIVE_WITH_LEADING_CONSTANT = re.compile(
    r"(?P<heading>\s*(?:min|max)\w*\s+(?:[^\s:]+\s*:)?)"
    rf"\s*(?P<sign>[-+]?)\s*(?P<constant>{_NUMBER})(?![\d.e])\s*(?=[-+])",
    _FLAGS,
)
_GUROBI_SECTION = re.compile(
    r"^[ \t]*(?P<name>general +constraints?|gencons|g\.c\.|pwlobj|m\w+ +multi-objectives)"
    r"[ \t]*\r?$",
    _FLAGS,
)


def read_model(path: PathLike) -> pyscipopt.Model:
    """Return the `pyscipopt.Model` in any file that SCIP reads, with SCIP's output hidden.

    The file may be compressed as .gz or .bz2, and an LP file may be JuMP's or gurobipy's. A file
    that cannot be read raises a ValueError with the cause.
    """
    refuse_other_formats(path)  # known suffixes that SCIP cannot read get advice on what to export
    replaced_names: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        try:
            readable, replaced_names = _readable_file(Path(path), Path(folder))
            model = _read_with_scip(readable)
            if replaced_names:
                model = _model_with_names_restored(model, replaced_names, Path(folder))
        except ValueError as error:
            cause = _restore_names(str(error), replaced_names)
            raise ValueError(f"SCIP cannot read {path}: {cause}") from None

    if model.getProbName().startswith(folder):  # an LP file's problem is named after its path
        model.setProbName(os.fspath(path))
    if not model.getNVars():
        raise ValueError(
            f"SCIP finds no variables in {path}: is it in the format that its suffix names?"
        )
    return model


def _read_with_scip(file: Path) -> pyscipopt.Model:
    """Read a file that needs no rewriting into a model whose output is hidden.

    SCIP's tolerance for zero is lowered meanwhile, so that small numbers are not read as zero. If
    reading fails, it raises a ValueError with SCIP's complaint.
    """
    model = pyscipopt.Model()
    model.hideOutput()
    with library.temporary_parameters(model, _KEEP_SMALL_NUMBERS):
        if library.try_to_read(model, file):
            return model
    raise ValueError(_why_unreadable(file))


def _why_unreadable(file: Path) -> str:
    """Return SCIP's reason for refusing a file, by reading it again in a child process.

    SCIP gives the reason only on stderr, which belongs to the whole process and is not ours to
    redirect. `_READ_IN_CHILD` is a one-line script that reads the file with PySCIPOpt.
    """
    child = subprocess.run([sys.executable, "-c", _READ_IN_CHILD, file], capture_output=True)
    stderr = child.stderr.decode(errors="replace").strip()
    _, _, last_line = stderr.rpartition("\n")
    if "plugin" in last_line:  # SCIP found no reader for the file
        return f"its suffix is not one of {MODEL_SUFFIXES_IN_WORDS}"
    first_error = re.search(r"ERROR: *(?P<cause>.+)", stderr[:_SEARCHED_CHARACTERS])
    return first_error["cause"] if first_error else last_line


def _model_with_names_restored(
    model: pyscipopt.Model, names: list[str], folder: Path
) -> pyscipopt.Model:
    """Return a copy of the model with `names` in place of their stand-ins, by way of a CIP file.

    That file goes into the temporary `folder`. SCIP's tolerance for zero is lowered while it is
    written, so that small numbers are kept.
    """
    copy = folder / "named.cip"
    with library.temporary_parameters(model, _KEEP_SMALL_NUMBERS):
        text = library.cip_text(model, copy, generic_names=False)
    _write_working_copy(copy, _restore_names(text, names).encode())
    return _read_with_scip(copy)


# Compression, encodings and line ends.


def _readable_file(path: Path, folder: Path) -> tuple[Path, list[str]]:
    """Return a file that SCIP can read, and the names that have stand-ins in it.

    It is a working copy in `folder` only if something had to change, because some formats have
    further files beside the model's, which SCIP would not find beside the copy.
    """
    decompressed_name = path.stem if path.suffix.lower() in COMPRESSION_SUFFIXES else path.name
    original = _decompressed_bytes(path)
    rewritten, replaced_names = _rewritten_for_scip(original, decompressed_name.lower())
    if rewritten == original and decompressed_name == path.name:
        return path.absolute(), []
    copy = folder / decompressed_name
    _write_working_copy(copy, rewritten)
    return copy, replaced_names


def _rewritten_for_scip(data: bytes, file_name: str) -> tuple[bytes, list[str]]:
    """Return a file's content as SCIP can read it, and the names that have stand-ins in it.

    The format goes by the suffix of `file_name`, which must be in lower case. GENCONS is Gurobi's
    MPS section of general constraints, which SCIP does not read, so it raises a ValueError.
    """
    if file_name.endswith(".lp"):
        text, replaced_names = _translate_lp_dialects(_with_line_feeds(_decode(data)))
        return text.encode(), replaced_names

    if file_name.endswith(".mps") or data.startswith(_BYTE_ORDER_MARKS):
        text = _with_line_feeds(_decode(data))
        if "\nGENCONS" in text:
            _refuse_gurobi_sections(text)
        return text.encode(), []

    # AMPL's NL format has a binary form too. The text form starts with "g".
    is_text_nl = file_name.endswith(".nl") and data.startswith(b"g")
    if file_name.endswith(".cip") or is_text_nl:
        # Latin-1 maps each byte to itself, so only the line ends change.
        return _with_line_feeds(data.decode("latin-1")).encode("latin-1"), []
    return data, []


def _decompressed_bytes(path: Path) -> bytes:
    """Return a file's content, decompressed if its name and its first bytes say gzip or bzip2.

    It raises a ValueError if the file is damaged, or exceeds `MAX_BYTES`, compressed or not.
    """
    too_large = f"it is past the limit of {MAX_BYTES // 2**30} GiB"
    with open(path, "rb") as file:
        first_bytes = file.peek(len(_BZIP2_SIGNATURE))
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(too_large)
        has_compression_suffix = path.suffix.lower() in COMPRESSION_SUFFIXES
        stream: io.BufferedIOBase = file
        try:
            if has_compression_suffix and first_bytes.startswith(_GZIP_SIGNATURE):
                stream = gzip.GzipFile(fileobj=file, mode="rb")
            elif has_compression_suffix and first_bytes.startswith(_BZIP2_SIGNATURE):
                stream = bz2.BZ2File(file)
            data = stream.read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"it is damaged: {error}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(too_large)
    return data


def _decode(data: bytes) -> str:
    """Return a file's text from UTF-16 or UTF-8. A byte that is no UTF-8 is read as Latin-1.

    SCIP reads neither UTF-16 nor a byte-order mark, so the caller writes the text anew as UTF-8.
    """
    if data.startswith(_UTF16_MARKS):
        return data.decode("utf-16", "replace")
    text = data.decode("utf-8-sig", "surrogateescape")
    if text.isascii():
        return text
    # "surrogateescape" has turned each such byte b into the code point 0xDC00 + b.
    return re.sub("[\udc80-\udcff]", lambda escaped: chr(ord(escaped.group()) - 0xDC00), text)


def _with_line_feeds(text: str) -> str:
    """Replace each lone carriage return, which SCIP does not take for the end of a line."""
    return re.sub(r"\r(?!\n)", "\n", text)


def _write_working_copy(copy: Path, data: bytes) -> None:
    """Write a file in our temporary folder. An error names that folder's parent, such as /tmp.

    The temporary folder itself is gone by the time that the user reads the message.
    """
    try:
        copy.write_bytes(data)
    except OSError as error:
        raise OSError(
            f"cannot write a working copy of the model in {copy.parent.parent}: {error.strerror}"
        ) from None


# The LP dialects of other programs.


def _translate_lp_dialects(original: str) -> tuple[str, list[str]]:
    """Return an LP file in SCIP's own dialect, and the names that have stand-ins in it.

    A file that needs no translation comes back as it is, with its comments.
    """
    without_comments = _COMMENT.sub("", re.sub(r"\r\n?", "\n", original))
    _refuse_gurobi_sections(without_comments)
    # SCIP would misread the bracket in a name such as `x[0,1]`.
    text, replaced_names = _replace_indexed_names(without_comments)
    if replaced_names and "->" in text:
        text = _with_distinct_indicator_labels(text)
    text = re.sub(r"\^[ \t]+(?=2)", "^", text).replace(" ^", "^")  # JuMP writes `y ^ 2`
    # SCIP looks ahead to the next keyword before it stores a constraint, and so would take the last
    # one before this section for a user cut, which it does not enforce.
    text = _USER_CUTS_KEYWORD.sub("Subject To User Cuts", text)

    keyword = _CONSTRAINTS_KEYWORD.search(text)
    if keyword:
        next_keyword = _KEYWORD_AFTER_CONSTRAINTS.search(text, keyword.end())
        end = next_keyword.start() if next_keyword else len(text)
        # SCIP refuses a constant at the start of the objective, and a range `3 <= x + y <= 4`.
        objective = _with_constant_last(text[: keyword.start()])
        constraints = _RANGE_CONSTRAINT.sub(_split_range, text[keyword.end() : end])
        text = objective + keyword.group() + constraints + text[end:]

    if text == without_comments:
        return original, replaced_names
    return text, replaced_names


def _refuse_gurobi_sections(text: str) -> None:
    """Raise a ValueError that names the section, if an LP or MPS file has one of Gurobi's own.

    Those are its general constraints, such as `y = MAX(x1, x2)`, and its piecewise-linear and
    multiple objectives.
    """
    section = _GUROBI_SECTION.search(text)
    if section:
        raise ValueError(
            f"it has Gurobi's section '{section['name']}', which SCIP does not read: "
            "write that part with linear or quadratic constraints"
        )


def _replace_indexed_names(text: str) -> tuple[str, list[str]]:
    """Return the text with a stand-in for each name like `x[0,1]`, and those names by number."""
    if not _BRACKET_AFTER_NAME.search(text):  # far quicker than the search for whole names
        return text, []
    number_by_name: dict[str, int] = {}

    def stand_in(name: re.Match[str]) -> str:
        number = number_by_name.setdefault(name.group(), len(number_by_name))
        return f"jaxcover_name_{number}_"

    replaced = _INDEXED_NAME.sub(stand_in, text)
    return replaced, list(number_by_name)


def _with_distinct_indicator_labels(text: str) -> str:
    """Give a numbered label to each indicator constraint that has none, or that of an earlier one.

    SCIP names an indicator's slack variable after its label. The CIP file that restores indexed
    names would merge two variables of one name, and so tie their indicators together.
    """
    taken = {indicator["label"] for indicator in _INDICATOR.finditer(text)}
    seen: set[str] = set()
    numbers = itertools.count(1)

    def relabel(indicator: re.Match[str]) -> str:
        label = indicator["label"]
        if label and label not in seen:
            seen.add(label)
            return indicator.group()
        candidates = (f"{label or 'indicator'}_{number}" for number in numbers)
        new_label = next(candidate for candidate in candidates if candidate not in taken)
        return f"{new_label}{indicator['colon'] or ': '}{indicator['condition']}"

    return _INDICATOR.sub(relabel, text)


def _restore_names(text: str, names: list[str]) -> str:
    """Return the text with each stand-in replaced by the name that has its number."""
    if not names:
        return text
    return _STAND_IN.sub(lambda stand_in: names[int(stand_in["number"])], text)


def _with_constant_last(objective: str) -> str:
    """Move a constant that leads an LP file's objective, as in JuMP's, to its end for SCIP.

    The pattern's group `heading` is what precedes the constant, such as `minimize obj:`.
    """
    leading = _OBJECTIVE_WITH_LEADING_CONSTANT.match(objective)
    if leading is None:
        return objective
    rest = objective[leading.end() :]
    terms = rest.rstrip()
    line_ends = rest[len(terms) :]
    sign = leading["sign"] or "+"
    return f"{leading['heading']} {terms} {sign} {leading['constant']}{line_ends}"


def _split_range(constraint: re.Match[str]) -> str:
    """Rewrite a range such as `c: 3 <= x + y <= 4`, which SCIP refuses, as two constraints.

    They are `c_lower: x + y >= 3` and `c: x + y <= 4`. Only the second keeps the line breaks inside
    the expression, so that the number of lines stays the same. `constraint` is a regular
    expression's match of the range, as `re.sub` passes it. A range that an indicator implies is
    left for SCIP to refuse, since its second half would otherwise hold unconditionally.
    """
    if _follows_arrow(constraint.string, constraint.start()):
        return constraint.group()
    sense = constraint["sense"]
    opposite_sense = ">" if sense == "<" else "<"
    kind_of_left_bound = "lower" if sense == "<" else "upper"
    name = constraint["name"]
    first_label = f"{name}_{kind_of_left_bound}:" if name else ""
    second_label = f"{name}:" if name else ""

    body = constraint["body"]
    body_on_one_line = " ".join(body.split())
    first = f"{first_label} {body_on_one_line} {opposite_sense}= {constraint['left']}"
    second = f"{second_label} {body} {sense}= {constraint['right']}"
    return f" {first} {second}"


def _follows_arrow(text: str, position: int) -> bool:
    """Return whether only white space lies between an indicator's arrow `->` and this position."""
    while position > 0 and text[position - 1].isspace():
        position -= 1
    return text.endswith("->", 0, position)
