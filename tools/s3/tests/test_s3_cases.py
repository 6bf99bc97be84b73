"""The table of cases gives MinIO's answers, but for the differences that the manual lists."""

import json
from pathlib import Path

from s3_cases import RECORDED, answers
from sdk import connect
from stores import Store

MANUAL = Path(__file__).parents[3] / "docs/using/s3.md"
# For each row of the manual's table, its cases and our answers.
DIFFERENCES: dict[str, dict[str, str]] = json.loads(
    RECORDED.with_name("differences.json").read_text()
)


def test_answers(store: Store) -> None:
    expected = json.loads(RECORDED.read_text())
    for ours in DIFFERENCES.values():
        assert all(expected[name] != answer for name, answer in ours.items())
        expected.update(ours)
    assert answers(connect(store)) == expected


def test_the_manual_lists_each_difference() -> None:
    assert [row for row in DIFFERENCES if f"| {row} |" not in MANUAL.read_text()] == []
