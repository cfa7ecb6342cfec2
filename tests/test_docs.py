"""Every example in the documentation runs, and every link in it leads somewhere."""

import importlib
import multiprocessing
import os
import re
from pathlib import Path
from urllib.parse import unquote

import pytest
from lobatto.runs.cli.sources import catalogue

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
STRICT = "import warnings, lobatto; warnings.simplefilter('error', lobatto.LobattoWarning)"
LAUNCH = """
import matplotlib, os, runpy, sys
matplotlib.use("Agg")
os.chdir(folder)
sys.stdout, sys.stderr = (open(f"page.{end}", "w", encoding="utf-8") for end in ("out", "err"))
runpy.run_path(os.path.abspath("page.py"), run_name="__main__")
"""
# Imports take longer than most pages, so each starts from a process that has only made those.
PROCESSES = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
PROCESSES.set_forkserver_preload(["pyomo.environ", "lobatto.runs.solve", "matplotlib.pyplot"])


def sorted_lines(text):
    """Each line with the language of its fence; None in prose, and "fence" for a fence itself."""
    opening = None
    for line in text.splitlines():
        fence = re.match(r"(\s*)(```+)\s*(\w*)", line)
        if fence and opening is None:
            opening = fence
            yield "fence", line
        elif fence and fence[2] >= opening[2] and not fence[3]:
            opening = None
            yield "fence", line
        else:
            yield (opening[3], line.removeprefix(opening[1])) if opening else (None, line)
    assert opening is None, "a code block is never closed"


def script_of(text):
    """The page's Python blocks, on the lines where the page has them."""
    return [line if language == "python" else "" for language, line in sorted_lines(text)]


def prose_of(page):
    text = page.read_text(encoding="utf-8")
    return "\n".join(line for language, line in sorted_lines(text) if language is None)


def anchors_of(page):
    headings = re.findall(r"^#+ +(.*?) *$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    links = re.findall(r"\]\(([^)\s]+)[^)]*\)", prose) + re.findall(r'(?:src|href)="(.*?)"', prose)
    for link in links:
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (
                anchor and target.suffix == ".md" and anchor not in anchors_of(target)
            ):
                yield link


def run_examples(text, folder):
    """In a process of their own, as a reader's script: examples may change global settings."""
    script = folder / "page.py"
    script.write_text("\n".join([STRICT, *script_of(text)[1:]]), encoding="utf-8")
    process = PROCESSES.Process(target=exec, args=(LAUNCH, {"folder": str(folder)}))
    process.start()
    process.join()
    return process.exitcode, (folder / "page.err").read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text(encoding="utf-8")], ids=name_of
)
def test_examples_run(page, tmp_path):
    status, errors = run_examples(page.read_text(encoding="utf-8"), tmp_path)
    assert status == 0, f"Lines of page.py are those of {name_of(page)}.\n{errors}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_the_gallery_and_the_api_pages_have_every_model():
    gallery = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    api = (ROOT / "docs/api/models.rst").read_text(encoding="utf-8")
    quoted = dict(re.findall(r"\(\.\./(models/[\w/]+)\.py\).*?\*\*([-\d,.]+)\*\*", gallery, re.S))
    assert {Path(file).name.replace("_", "-") for file in quoted} == set(catalogue())
    for file, number in quoted.items():
        model = importlib.import_module(f"lobatto.{file.replace('/', '.')}")
        assert f"automodule:: {model.__name__}\n" in api
        if "classics" in file:  # `make figures` checks the others
            digits = len(number.partition(".")[2])
            assert f"{model.OPTIMUM:,.{digits}f}" == number


def test_a_failing_example_is_caught_at_its_line(tmp_path):
    text = "# T\n```python\na = 0\n```\n```text\nwords\n```\n- item\n  ```python\n  1 / a\n  ```"
    status, errors = run_examples(text, tmp_path)
    assert status and "line 10" in errors and "ZeroDivisionError" in errors


def test_broken_links_are_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `at` method\n[a](#the-at-method) [b](page.md#gone) ![c](gone.png) `x[1](t)` "
        "[d](https://example.org/e)"
    )
    assert list(broken_links(page)) == ["page.md#gone", "gone.png"]
