"""The manual's links lead somewhere, and its tables are those that the report writes."""

import re
import runpy

import pytest
from snippets import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLES = runpy.run_path(str(ROOT / "benches" / "tables.py"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_table_has_been_measured():
    blocks = re.findall(
        r"<!--([\w-]+)-->\n(.*?)<!--/\1-->", "".join(page.read_text("utf-8") for page in PAGES), re.DOTALL
    )
    assert len(blocks) > 10
    assert [name for name, text in blocks if not text] == []


def test_a_table_replaces_only_its_own_block():
    rows = TABLES["joined"](
        {"{}": [{"k": "1", "ms": r"\1"}], "b: {}": [{"k": "2", "ms": "3"}, {"k": "1", "ms": "4"}]}, keys=1
    )
    page = "<!--a-->\nold\n<!--/a-->\n<!--ab-->\nkept\n<!--/ab-->\n"
    table = "| k | ms | b: ms |\n| --- | --- | --- |\n| 1 | \\1 | 4 |\n| 2 |  | 3 |\n"
    assert TABLES["filled"](page, "a", TABLES["markdown"](rows)) == page.replace("old\n", table)
    read = TABLES["table_in"](page.replace("old\n", table), "a")
    assert read == [{"k": "1", "ms": r"\1", "b: ms": "4"}, {"k": "2", "ms": "", "b: ms": "3"}]
    with pytest.raises(ValueError, match="0 places for the table b"):
        TABLES["filled"](page, "b", "")


def test_figures_have_two_digits():
    assert [*map(TABLES["figure"], [0.0123, 1.0, 9.94, 9.96, 1234.5])] == ["0.012", "1.0", "9.9", "10", "1,234"]
