"""Every example in the README and the docs runs."""

import doctest
import importlib
import inspect
import json
import pkgutil
import re
import shlex
import shutil

import pytest

from jaxcover.cli import main
from tests.support import ROOT
from tests.surface import PACKAGES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORT = {package: package.rpartition(".")[2] for package in PACKAGES} | {"jaxcover": "jc"}


def blocks(page):
    """`python` and `pycon` blocks run, and the jaxcover lines of `sh` blocks. `console` blocks
    take minutes or need a cluster, so they are only parsed."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def gurobi_has_a_licence():
    try:
        import gurobipy
    except ImportError:
        return False
    try:
        gurobipy.Env().dispose()
    except gurobipy.GurobiError:
        return False
    return True


def marked_if_slow(page):
    """These pages train networks and run stress tests."""
    is_slow = page.name in ("learning.md", "environments.md", "stress.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("page", [marked_if_slow(page) for page in PAGES])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copy(ROOT / "tests/data/formats/checkpoint-v1.json", "policy.json")
    names = {}
    for language, code in blocks(page):
        if "import gurobipy" in code and not gurobi_has_a_licence():
            continue
        if language == "python":
            code = re.sub(r"iterations=\d+", "iterations=30", code)  # training is tested elsewhere
            exec(compile(code, page.name, "exec"), names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
            assert runner.run(test, clear_globs=False).failed == 0
            names.update(test.globs)
        for line in code.replace("\\\n", " ").splitlines() if language in ("sh", "console") else ():
            words = shlex.split(line, comments=True)
            if "jaxcover" in words[:2] and words[0] != "cd":
                words = words[words.index("jaxcover") + 1 :]
                assert (
                    main.main(words) == 0 if language == "sh" else main._parser().parse_args(words)
                )


@pytest.mark.slow
def test_notebook_runs_and_its_writer_beats_the_rule(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells, names = json.loads((ROOT / "docs/tutorial.ipynb").read_text())["cells"], {}
    for cell in cells:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]).replace("iterations=300", "iterations=100"), names)
    assert names["by_rule"][1] < names["written"].bound <= names["best"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for script in re.findall(r"experiments/\w+\.py", text):
        assert (ROOT / script).exists(), script


def in_code(text):
    """What a page sets as code, without comments: a word in a sentence documents no name."""
    parts = re.findall(r"```.*?```|`[^`\n]+`", text, re.DOTALL)
    return re.sub(r"  # .*", "", "\n".join(parts))


def undocumented(package, text):
    """A name counts after its package's, in an import from that, or alone between backticks."""
    short, code = SHORT[package], in_code(text)
    imported = " ".join(re.findall(rf"from {package} import (.*)", code))
    return [
        name
        for name in importlib.import_module(package).__all__
        if not re.search(rf"\b{short}\.{name}\b|`{name}[`(.]", code)
        and name not in re.findall(r"\w+", imported)
    ]


def unknown(text):
    """The dotted names in a page's code that their package does not offer."""
    modules = {short: importlib.import_module(package) for package, short in SHORT.items()}
    used = re.findall(rf"(?<![\w./-])({'|'.join(modules)})\.([A-Za-z]\w*)", in_code(text))
    offered = {short: {*module.__all__, *SHORT.values()} for short, module in modules.items()}
    return [f"{short}.{name}" for short, name in used if name not in {*offered[short], "py", "md"}]


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_is_documented(package):
    assert not undocumented(package, "".join(page.read_text() for page in PAGES))


@pytest.mark.parametrize("package", PACKAGES)
def test_the_api_reference_lists_every_public_name(package):
    text = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    listed = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (.+)", text, re.MULTILINE)]
    module = importlib.import_module(package)
    for name in module.__all__:
        value = getattr(module, name)
        assert inspect.ismodule(value) or any(value is one for one in listed), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_documented_name_exists(page):
    assert not unknown(page.read_text())


def test_the_checks_of_names_can_fail():
    text = "We run and replay a `Report`, with `stress.run_models` and `learn.trainer(env)`."
    assert undocumented("jaxcover.stress", text) == ["Failure", "ModelReport", "replay", "run"]
    assert unknown(text) == ["learn.trainer"]
