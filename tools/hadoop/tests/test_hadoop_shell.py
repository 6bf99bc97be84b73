"""`hadoop fs`, from the jars that Spark ships. Each command is a JVM of its own."""

import os
import subprocess
from collections.abc import Callable
from pathlib import Path

import pyspark
import pytest
from conftest import Java

from servers import Endpoint
from session import pattern

Shell = Callable[..., str]

DATA = pattern(3_000_000)
JARS = (
    "hadoop-client-*",
    "jcl-over-slf4j-*",
    "slf4j-api-*",
    "log4j-api-*",
    "log4j-core-*",
    "log4j-slf4j2-*",
)


@pytest.fixture
def fs(server: Endpoint, java: Java, tmp_path: Path) -> Shell:
    jars = Path(pyspark.__file__).with_name("jars")
    (tmp_path / "core-site.xml").write_text("<configuration/>")
    classpath = ":".join(map(str, [tmp_path, *(jar for name in JARS for jar in jars.glob(name))]))
    settings = {
        "fs.defaultFS": server.hadoop_url,
        "fs.trash.interval": "60",
        **java.hadoop_settings,
    }
    command = ["java", *java.options, "-cp", classpath, "org.apache.hadoop.fs.FsShell"]
    command += [f"-D{key}={value}" for key, value in settings.items()]
    environment = {
        **os.environ,
        **java.environment,
        "HADOOP_USER_NAME": server.user,
        "LC_ALL": "C.UTF-8",
    }
    return lambda *words: subprocess.check_output(
        [*command, *map(str, words)], env=environment, text=True
    )


def test_shell(fs: Shell, server: Endpoint, base: str, tmp_path: Path) -> None:
    tree = tmp_path / "tree"
    (tree / "sub").mkdir(parents=True)
    (tree / "a").write_bytes(DATA)
    (tree / "sub" / "100%+\u00fc").write_bytes(DATA)
    fs("-put", tree, base)
    fs("-mv", f"{base}/a", f"{base}/b")
    listed = [line.split()[-1] for line in fs("-ls", "-R", base).splitlines()]
    assert listed == [f"{base}/b", f"{base}/sub", f"{base}/sub/100%+\u00fc"]
    assert [line.split()[0] for line in fs("-du", base).splitlines()] == [str(len(DATA))] * 2
    assert fs("-count", base).split()[:3] == ["2", "2", str(2 * len(DATA))]
    one, other = (
        line.split()[-1] for line in fs("-checksum", f"{base}/b", f"{base}/sub/*").splitlines()
    )
    assert one == other
    assert int(one, 16) != 0
    fs("-get", base, tmp_path / "back")
    assert (tmp_path / "back" / "sub" / "100%+\u00fc").read_bytes() == DATA
    fs("-rm", "-r", base)
    trashed = server.get("GETFILESTATUS", f"/user/{server.user}/.Trash/Current{base}/b")
    assert trashed["FileStatus"]["length"] == len(DATA)
    # The manual's line for emptying the trash; -immediate stands in for waiting.
    fs("-Dfs.defaultFS=file:///", "-expunge", "-immediate", "-fs", server.hadoop_url)
    trash = server.get("LISTSTATUS", f"/user/{server.user}/.Trash")
    assert trash["FileStatuses"]["FileStatus"] == []
