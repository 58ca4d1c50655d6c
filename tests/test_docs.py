"""The manual's links lead somewhere, the files that it names exist, and the README lists each page."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE_BLOCK = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)")
FILE_OF_THE_PROJECT = re.compile(r"`((?:emcm|tests|examples|protos|benchmarks|docker)/[\w./-]*)`")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose_of(page):
    return CODE_BLOCK.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_each_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in LINK.findall(prose_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors_of(target), f"{name}#{anchor}"


@each_page
def test_each_file_that_is_named_exists(page):
    assert [name for name in FILE_OF_THE_PROJECT.findall(prose_of(page)) if not (ROOT / name).exists()] == []


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    linked = {ROOT / name for name, _ in LINK.findall(prose_of(readme))}
    assert [page.name for page in others if page not in linked] == []
