"""Every undisputed case gives the answers that HDFS gave."""

import json
from pathlib import Path
from urllib.parse import urlsplit

import pytest

import webhdfs_cases
from servers import Endpoint
from session import DISPUTED, Case, Step

RECORDED = [
    json.loads(file.read_text())
    for file in sorted(Path(webhdfs_cases.__file__).parent.glob("expected_*.json"))
]
CASES = [
    pytest.param(case, recorded["cases"][name], id=name)
    for recorded in RECORDED
    for name, case in webhdfs_cases.load_cases(recorded["set"]).items()
    if case not in DISPUTED
]


@pytest.mark.parametrize(("case", "expected"), CASES)
def test_case(insecure: Endpoint, case: Case, expected: list[Step]) -> None:
    steps, _ = webhdfs_cases.run(urlsplit(insecure.http_url), case)
    assert steps == expected
