"""ACLs, quotas and replication by file give the answers that HDFS gave."""

from pathlib import Path

import pytest
from wire import Namenode, Refusal

import sharing_cases
from java_client import JavaClient
from servers import HDFS_PORT, Endpoint, reckonfs


@pytest.mark.parametrize("scheme", ["hdfs", "webhdfs"])
def test_the_table(insecure: Endpoint, tmp_path: Path, scheme: str) -> None:
    url = insecure.hdfs_url if scheme == "hdfs" else insecure.hadoop_url
    expected = sharing_cases.TABLE.read_text()
    assert sharing_cases.answers(url, tmp_path).splitlines() == expected.splitlines()


def test_setrep_waits_until_the_locations_agree(
    insecure: Endpoint, tmp_path: Path, base: str
) -> None:
    namenode = Namenode(insecure.host, HDFS_PORT)
    namenode.put(f"{base}/block", bytes(100_000))
    namenode.put(f"{base}/tiny", b"x")
    assert insecure.get("GETFILESTATUS", f"{base}/block")["FileStatus"]["replication"] == 3
    for url, count in (
        (insecure.hdfs_url, "1"),
        (insecure.hadoop_url, "2"),
        (insecure.hdfs_url, "3"),
    ):
        shell = JavaClient(tmp_path, url, {}).start(
            "org.apache.hadoop.fs.FsShell", "-setrep", "-w", count, base
        )
        try:
            assert shell.communicate(timeout=60)[0].endswith("done\n")
        finally:
            shell.kill()


def test_a_proxy_needs_the_allow_list(binary: Path, tmp_path: Path) -> None:
    with reckonfs(binary, tmp_path, founders=1, settings=["--proxy-users=hive=ann"]) as cluster:
        address = cluster.gateway.host, HDFS_PORT
        cluster.reckon("chmod", "777", "/")
        Namenode(*address, user="ann", proxy="hive").put("/hers", bytes(100_000))
        assert cluster.gateway.get("GETFILESTATUS", "/hers")["FileStatus"]["owner"] == "ann"
        for user, proxy in ("hdfs", "hive"), ("ann", "bob"):
            with pytest.raises(Refusal, match="^AuthorizationException.*impersonate"):
                Namenode(*address, user=user, proxy=proxy).length("/")
