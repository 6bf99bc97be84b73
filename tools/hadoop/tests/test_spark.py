"""Spark, and through its JVM the calls of Hadoop's FileSystem that Spark does not make."""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from conftest import Java
from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from servers import Endpoint
from session import pattern
from spark_session import local_spark
from stores import store_of

MIB = 1 << 20


@pytest.fixture(scope="module")
def spark(java: Java, tmp_path_factory: pytest.TempPathFactory) -> Iterator[SparkSession]:
    os.environ.update(java.environment)
    settings = {f"spark.hadoop.{key}": value for key, value in java.hadoop_settings.items()}
    settings["spark.driver.extraJavaOptions"] = " ".join(java.options)
    settings["spark.sql.shuffle.partitions"] = "4"
    with local_spark(tmp_path_factory.mktemp("spark"), settings) as session:
        yield session


def test_partitioned_parquet(spark: SparkSession, server: Endpoint, base: str) -> None:
    url, rows = server.hadoop_url + base, 50_000
    # Spark spells the colon in these partitions' names as %3A.
    frame = spark.range(rows).selectExpr(
        "concat('at ', id % 5, ':x') part", f"id * 7919 % {rows} key"
    )
    for _ in range(2):
        frame.write.mode("overwrite").partitionBy("part").parquet(f"{url}/in")
    back = spark.read.parquet(f"{url}/in")
    assert back.where("part = 'at 3:x'").count() == rows // 5
    back.sort("key").write.parquet(f"{url}/sorted")
    files = sorted(spark.read.parquet(f"{url}/sorted").inputFiles())
    keys = [row.key for name in files for row in spark.read.parquet(name).collect()]
    assert keys == list(range(rows))


def test_parquet_passes_between_spark_and_s3(
    spark: SparkSession, insecure: Endpoint, binary: Path, base: str
) -> None:
    url = insecure.hdfs_url + base
    spark.range(1000).selectExpr("id", "id % 4 part").write.partitionBy("part").parquet(f"{url}/in")
    script = f"""
import polars
table = polars.scan_parquet("s3:/{base}/in/**/*.parquet", hive_partitioning=True)
table.filter(part=3).collect().write_parquet("s3:/{base}/out/part-0.parquet")
"""
    subprocess.run(
        [sys.executable, "-c", script], env=store_of(insecure, binary).environment, check=True
    )
    assert sorted(row.id for row in spark.read.parquet(f"{url}/out").collect()) == [
        *range(3, 1000, 4)
    ]


class Hadoop:
    """A FileSystem, and paths in one directory of it."""

    def __init__(self, spark: Any, url: str) -> None:
        self.url = url
        self.package = spark._jvm.org.apache.hadoop.fs
        self.fs = self.path("").getFileSystem(spark._jsc.hadoopConfiguration())

    def path(self, name: str) -> Any:
        return self.package.Path(f"{self.url}/{name}")

    def write(self, name: str, data: bytes) -> Any:
        stream = self.fs.create(self.path(name), False, 4096, self.fs.getDefaultReplication(), MIB)
        stream.write(data)
        stream.close()
        return self.path(name)


@pytest.fixture
def hadoop(spark: SparkSession, insecure: Endpoint, base: str) -> Hadoop:
    return Hadoop(spark, insecure.hadoop_url + base)


def test_seek_and_block_locations(hadoop: Hadoop) -> None:
    data = pattern(2 * MIB + 5)
    path = hadoop.write("f", data)
    stream = hadoop.fs.open(path)
    for offset in (MIB + 1, 3, len(data) - 2, len(data)):
        stream.seek(offset)
        assert stream.readNBytes(4) == data[offset : offset + 4]
    stream.close()
    blocks = hadoop.fs.getFileBlockLocations(path, MIB, len(data))
    assert [(block.getOffset(), block.getLength()) for block in blocks] == [
        (MIB, MIB),
        (2 * MIB, 5),
    ]
    assert all(len(block.getHosts()) == len(block.getTopologyPaths()) == 3 for block in blocks)


def test_older_block_locations(spark: Any, hadoop: Hadoop, insecure: Endpoint, base: str) -> None:
    hadoop.write("f", b"abc")
    web = spark._jvm.org.apache.hadoop.hdfs.web
    reply = spark._jvm.java.net.URL(
        f"{insecure.http_url}/webhdfs/v1{base}/f?op=GET_BLOCK_LOCATIONS"
    )
    parsed = web.WebHdfsFileSystem.jsonParse(reply.openConnection(), False)
    # Called by reflection, since the parser is not public.
    parser = spark._jvm.java.lang.Class.forName("org.apache.hadoop.hdfs.web.JsonUtilClient")
    method = next(m for m in parser.getDeclaredMethods() if m.getName() == "toLocatedBlocks")
    method.setAccessible(True)
    arguments = spark.sparkContext._gateway.new_array(spark._jvm.java.lang.Object, 1)
    arguments[0] = parsed
    located = method.invoke(None, arguments)
    assert (located.getFileLength(), len(located.get(0).getLocations())) == (3, 3)


def test_append_truncate_and_attributes(hadoop: Hadoop) -> None:
    fs, path = hadoop.fs, hadoop.write("f", b"abc")
    stream = fs.append(path)
    stream.write(b"def")
    stream.close()
    assert fs.truncate(path, 5)
    assert fs.open(path).readAllBytes() == b"abcde"
    fs.setXAttr(path, "user.tag", b"\x00\xff")
    assert fs.getXAttr(path, "user.tag") == b"\x00\xff"
    assert list(fs.listXAttrs(path)) == ["user.tag"]
    fs.setTimes(path, 1234, -1)
    assert fs.getFileLinkStatus(path).getModificationTime() == 1234


def test_file_system_wide_calls(hadoop: Hadoop) -> None:
    fs, path = hadoop.fs, hadoop.write("f", b"abc")
    assert fs.getQuotaUsage(path.getParent()).getFileAndDirectoryCount() == 2
    assert 0 < fs.getStatus(path).getRemaining() <= fs.getStatus(path).getCapacity()
    assert fs.getServerDefaults(path).getReplication() == 3
    trash = fs.getTrashRoot(path)
    assert fs.mkdirs(trash)
    for all_users in (False, True):
        roots = [root.getPath().toUri().getPath() for root in fs.getTrashRoots(all_users)]
        assert roots == [trash.toUri().getPath()]


def test_refusals_arrive_as_hadoops_exceptions(hadoop: Hadoop) -> None:
    fs, path = hadoop.fs, hadoop.write("f", b"abc")
    for exception, call in {
        "FileAlreadyExistsException": lambda: fs.create(path, False),
        "FileNotFoundException": lambda: fs.open(hadoop.path("missing")),
        "ParentNotDirectoryException": lambda: hadoop.write("f/below", pattern(4 * MIB)),
        "PathIsNotEmptyDirectoryException": lambda: fs.delete(path.getParent(), False),
        "AclException": lambda: fs.setAcl(
            path, hadoop.package.permission.AclEntry.parseAclSpec("user:a:r--", True)
        ),
    }.items():
        with pytest.raises(Py4JJavaError) as refusal:
            call()
        assert refusal.value.java_exception.getClass().getSimpleName() == exception


def test_create_with_a_permission(hadoop: Hadoop) -> None:
    """Hadoop sets it in a second call, before the file has any bytes."""
    permission = hadoop.package.permission.FsPermission("640")
    for number in range(100):
        path = hadoop.path(str(number))
        hadoop.fs.create(hadoop.fs, path, permission).close()
        assert hadoop.fs.getFileStatus(path).getPermission() == permission


def test_what_yarn_does_with_a_token(spark: Any, secure: Endpoint | None) -> None:
    if secure is None:
        raise pytest.skip.Exception("--server names no cluster with secrets")
    token = spark._jvm.org.apache.hadoop.security.token.Token()
    issued = secure.get("GETDELEGATIONTOKEN", renewer="yarn")
    token.decodeFromUrlString(issued["Token"]["urlString"])
    identifier = token.decodeIdentifier()
    assert identifier.getUser().getUserName() == secure.user
    assert identifier.getRenewer().toString() == "yarn"
    assert 0 < identifier.getIssueDate() < identifier.getMaxDate()
    settings = spark._jsc.hadoopConfiguration()
    assert token.renew(settings) == identifier.getMaxDate()
    token.cancel(settings)
