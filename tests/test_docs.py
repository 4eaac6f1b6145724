"""Runs the manual's `python` and `sh` blocks, page by page, beside a copy of the bundled example."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from panelpipe import example

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PRINTED = "<!-- printed -->\n```text\n"
"""Marks a block whose lines the command before it prints. A line of dots stands for any others."""


def name(page):
    return str(page.relative_to(ROOT))


def blocks(page):
    text = page.read_text().replace(PRINTED, "```printed\n")
    return [block for block in BLOCK.findall(text) if block[0] in ("python", "sh", "printed")]


@pytest.mark.parametrize("page", [page for page in PAGES if {"python", "sh"} & dict(blocks(page)).keys()], ids=name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    for file in set(re.findall(r'"(villages\w*\.csv)"', page.read_text())):
        shutil.copy(request.getfixturevalue("shared_data") / file, tmp_path)
    for source in (example.DATA, example.WEIGHTS):
        shutil.copy(source, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names, printed = {}, ""
    for kind, code in blocks(page):
        if kind == "python":
            exec(code, names)
        elif kind == "printed":
            missing = [line for line in code.splitlines() if line != "..." and line not in printed.splitlines()]
            assert missing == [], printed
        else:
            printed = subprocess.check_output(["bash", "-ec", code], text=True)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", BLOCK.sub("", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []
