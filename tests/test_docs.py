"""Every code block of the README and the docs, and every docstring example.

A page's blocks run in order, in a fresh folder. Python runs as it is, and so do the `perpax` and
`printf` lines of a shell block. Other lines install things or run for minutes, so for them the test
checks that the target or module exists. A text block right after a Python block is what it prints.
"""

import doctest
import inspect
import re
import shlex
import subprocess
from importlib.util import find_spec

import pytest

import perpax as px
from perpax._cli import main
from tests.conftest import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = r"(?ms)^```(\w*)\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"


def run_line(line):
    words = shlex.split(line, comments=True)
    if words[0] == "perpax":
        assert main(words[1:]) == 0
    elif words[0] == "printf":
        subprocess.run(line, shell=True, check=True)
    elif words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[:2] == ["python", "-m"]:
        assert find_spec(words[2])
    else:
        assert words[:2] == ["pip", "install"], f"the tests cannot run {line!r}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {"__name__": "builtins"}
    for language, code, shown in re.findall(BLOCK, text):
        assert language in ("python", "sh", "text")
        if language == "python":
            if "import torch" in code and not find_spec("torch"):
                continue
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
            assert not shown or capsys.readouterr().out.split() == shown.split()
        for line in code.splitlines() if language == "sh" else ():
            run_line(line)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", t.lower().replace(" ", "-")) for t in titles]


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    for module in (px, px.io, px.matrices, px.methods, px.plot, px.problems):
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                assert {f"{module.__name__}.{name}", f"perpax.{name}"} & set(listed), name


@pytest.mark.parametrize(
    "function", [px.solve_lcp, px.solve_avi, px.solve_qp, px.solve_contact, px.check_method]
)
def test_docstring(function):
    (example,) = doctest.DocTestFinder().find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
