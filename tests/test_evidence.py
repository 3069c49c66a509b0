"""The manual shows only tables that a study makes."""

import pytest

from experiments import pages

TABLE = "| a | b |\n| --- | --- |\n| x | 0.5 |\n"
SOURCE = "*From commit abc1234, seed 1.*\n"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (f"<!-- headline -->\n{TABLE}{SOURCE}<!-- end -->", None),
        (f"<!-- unknown -->\n{TABLE}{SOURCE}<!-- end -->", "no study makes the table unknown"),
        (f"<!-- headline -->\n{TABLE}<!-- end -->", "does not name the commit"),
        (TABLE, "no study makes the table with the row"),
    ],
)
def test_a_table_needs_a_study_and_a_source(text, fault):
    found = pages.faults(text, True)
    assert fault in found[0] if fault else not found


def test_every_table_of_a_study_has_a_place():
    texts = [page.read_text("utf-8") for page in pages.PAGES]
    shown = {name for text in texts for name, _ in pages.BLOCK.findall(text)}
    assert shown == {name for each in pages.TABLES.values() for name in each}
