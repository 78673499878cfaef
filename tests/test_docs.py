"""The manual's code runs, its links lead somewhere, and it names every export and only real functions."""

import re
from importlib import import_module
from pathlib import Path

import pytest

import setvalued as sv

ROOT = Path(__file__).resolve().parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "examples" / "README.md", *MANUAL]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert {"sv", "kb"} & set(namespace)


@each_page
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(linked), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_readme_lists_every_page():
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in read(PAGES[0])] == []


def test_the_api_page_names_every_export():
    assert [name for name in sv.__all__ if f"`{name}" not in read(ROOT / "docs" / "api.md")] == []


@pytest.mark.parametrize("page", ["method.md", "architecture.md"])
def test_a_page_about_the_code_names_real_functions(page):
    packages = "|".join(path.parent.name for path in ROOT.glob("setvalued/*/__init__.py"))
    names = re.findall(rf"`((?:{packages})(?:\.\w+){{2,}})`", read(ROOT / "docs" / page))
    assert len(names) > 10
    for name in names:
        module, _, function = name.rpartition(".")
        assert hasattr(import_module(f"setvalued.{module}"), function), name
