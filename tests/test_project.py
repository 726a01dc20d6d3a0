"""What the docs say of the project itself."""

import re

import pytest

from tests.harness.machine import PROJECT

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text())
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(docs/([\w-]+\.md)\)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_no_package_holds_more_than_a_fifth_of_the_source():
    def lines(folder):
        return sum(file.read_bytes().count(b"\n") for file in folder.rglob("*.py"))

    limit = lines(PROJECT / "vold_py") / 5
    packages = [file.parent for file in PROJECT.glob("vold_py/*/__init__.py")]
    assert packages
    assert [each.name for each in packages if lines(each) > limit] == []
