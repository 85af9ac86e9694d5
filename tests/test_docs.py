"""Every example in the README and the docs runs."""

import doctest
import importlib
import re
import shlex
import shutil

import pytest

from jaxcover.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """`python` and `pycon` blocks run, and the jaxcover lines of `sh` blocks. `console` blocks
    take minutes or need a cluster, so they are only parsed."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copy(ROOT / "tests/data/checkpoint-v1.json", "policy.json")
    names = {}
    for language, code in blocks(page):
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_scripts_exist(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for script in re.findall(r"experiments/\w+\.py", text):
        assert (ROOT / script).exists(), script


@pytest.mark.parametrize(
    "package",
    [
        "",
        ".relax",
        ".relax.dual",
        ".cutting_stock",
        ".learn",
        ".learn.baselines",
        ".learn.gym",
        ".stress",
        ".scip",
        ".exact",
        ".plot",
    ],
)
def test_every_public_name_loads_and_is_documented(package):
    module, text = (
        importlib.import_module(f"jaxcover{package}"),
        "".join(p.read_text() for p in PAGES),
    )
    for name in module.__all__:
        assert getattr(module, name) is not None and re.search(rf"\b{name}\b", text), name
