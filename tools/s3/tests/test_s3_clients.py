"""Real S3 clients, each in a process that knows only the endpoint and the keys."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from programs import program
from sdk import connect
from stores import Store

FILES = {"a-b": 0, "a/x y+é": 4096, "a/deep/z": 300_000, "a0": 17 << 20}


def run(store: Store, *command: str, **variables: str) -> str:
    return subprocess.check_output(command, env={**store.environment, **variables}, text=True)


def python(store: Store, bucket: str, script: str) -> str:
    cache = f"-Xpycache_prefix={sys.pycache_prefix}"
    start = f"import os; B = {bucket!r}; URL = os.environ['AWS_ENDPOINT_URL']\n"
    return run(store, sys.executable, cache, "-c", start + script)


def contents(folder: Path) -> dict[str, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@pytest.mark.parametrize("tool", ["aws", "s5cmd", "rclone"])
def test_a_command_copies_a_tree_up_across_and_down(
    store: Store, bucket: str, tmp_path: Path, tool: str
) -> None:
    source, back = tmp_path / "source", tmp_path / "back"
    for name, size in FILES.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(os.urandom(size))
    steps: list[list[str | Path]]
    if tool == "aws":
        command, url = [program("awscli", "aws"), "s3"], f"s3://{bucket}"
        steps = [["sync", source, f"{url}/up"], ["mv", "--recursive", f"{url}/up", f"{url}/moved"]]
        steps += [["sync", f"{url}/moved", back], ["rb", "--force", url]]
    elif tool == "s5cmd":
        command, url = [program("s5cmd", "s5cmd"), f"--endpoint-url={store.url}"], f"s3://{bucket}"
        steps = [
            ["cp", "-p", "5", f"{source}/", f"{url}/up/"],
            ["mv", f"{url}/up/*", f"{url}/moved/"],
        ]
        steps += [["sync", f"{url}/moved/*", f"{back}/"], ["rm", f"{url}/*"], ["rb", url]]
    else:
        command = ["rclone", "--config=", "--s3-provider=Other", "--s3-env-auth", "--retries=1"]
        command += [f"--s3-endpoint={store.url}", "--s3-upload-cutoff=8M"]
        url = f":s3:{bucket}"
        steps = [["sync", source, f"{url}/up"], ["move", f"{url}/up", f"{url}/moved"]]
        steps += [["check", source, f"{url}/moved"], ["copy", f"{url}/moved", back], ["purge", url]]
    for step in steps:
        # rclone's SDK cannot take this variable, and reads SSL_CERT_FILE.
        run(store, *command, *map(str, step), **({"AWS_CA_BUNDLE": ""} if tool == "rclone" else {}))
    assert contents(back) == contents(source)
    assert bucket not in [it["Name"] for it in connect(store).list_buckets()["Buckets"]]


def test_s3fs(store: Store, bucket: str) -> None:
    script = """
import s3fs
fs, big = s3fs.S3FileSystem(), os.urandom(11 << 20)
with fs.open(f"{B}/d/big", "wb", block_size=5 << 20) as file:
    file.write(big[:6 << 20])
    file.write(big[6 << 20:])
with fs.open(f"{B}/d/big", "ab") as file:
    file.write(b"more")
assert fs.cat_file(f"{B}/d/big", start=-9) == big[-5:] + b"more"
fs.pipe(f"{B}/d/e/small", b"small")
fs.copy(f"{B}/d", f"{B}/moved", recursive=True)
fs.rm(f"{B}/d", recursive=True)
print(fs.exists(f"{B}/d"), [name.removeprefix(B) for name in fs.find(B)])
"""
    assert python(store, bucket, script) == "False ['/moved/big', '/moved/e/small']\n"


def test_pyarrow_and_polars_share_a_table(store: Store, bucket: str) -> None:
    script = """
import polars, pyarrow as pa, pyarrow.dataset as ds, pyarrow.fs
fs = pyarrow.fs.S3FileSystem(endpoint_override=URL, tls_ca_file_path=os.getenv("SSL_CERT_FILE"))
table = pa.table({"id": range(3000), "part": [id % 3 for id in range(3000)]})
hive = {"partitioning": ["part"], "partitioning_flavor": "hive"}
ds.write_dataset(table, f"{B}/in", format="parquet", filesystem=fs, **hive)
rows = polars.scan_parquet(f"s3://{B}/in/**/*.parquet", hive_partitioning=True).filter(part=1)
rows.collect().write_parquet(f"s3://{B}/out/one.parquet")
fs.delete_dir(f"{B}/in")
print(ds.dataset(f"{B}/out", filesystem=fs).count_rows())
print([info.base_name for info in fs.get_file_info(pyarrow.fs.FileSelector(B, recursive=True))])
"""
    assert python(store, bucket, script) == "1000\n['one.parquet', 'out']\n"


def test_eight_writers_race_to_commit_to_a_delta_table(store: Store, bucket: str) -> None:
    script = """
import pyarrow as pa
from concurrent.futures import ThreadPoolExecutor
from deltalake import CommitProperties, DeltaTable, write_deltalake
url, options = f"s3://{B}/delta", {"allow_http": "true"}
def append(*ids):
    for id in ids:
        patient = CommitProperties(max_commit_retries=1000)
        row = pa.table({"id": [id]})
        write_deltalake(url, row, mode="append", storage_options=options, commit_properties=patient)
append(0)
with ThreadPoolExecutor(8) as pool:
    list(pool.map(lambda first: append(*range(first, 33, 8)), range(1, 9)))
table = DeltaTable(url, storage_options=options)
print(table.version(), sorted(table.to_pyarrow_table()["id"].to_pylist()), flush=True)
# Its reader's threads can abort the interpreter's exit.
os._exit(0)
"""
    assert python(store, bucket, script) == f"32 {list(range(33))}\n"
