"""Times s5cmd, which is the same client for every store."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from programs import program
from stores import Store

OPS = ["write-4k", "read-4k", "list", "stream-write", "stream-read"]
STREAM_MIB = 256
STREAMS = 3
LISTINGS = 5


def run(store: Store, objects: int, tasks: int) -> Iterator[dict[str, str | float]]:
    """The local files are in memory. Each rate includes the client's start."""
    client = [program("s5cmd", "s5cmd"), f"--endpoint-url={store.url}", f"--numworkers={tasks}"]

    def timed(lines: int, *words: str) -> float:
        began = time.monotonic()
        said = subprocess.check_output([*client, *words], env=store.environment, cwd=folder)
        seconds = time.monotonic() - began
        if len(said.splitlines()) != lines:
            raise OSError(f"s5cmd {words} printed {len(said.splitlines())} lines, not {lines}")
        return seconds

    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        folder = Path(name)
        (folder / "small").mkdir()
        for number in range(objects):
            (folder / f"small/{number:08}").write_bytes(os.urandom(4096))
        (folder / "large").write_bytes(large := os.urandom(STREAM_MIB << 20))
        timed(1, "mb", "s3://load")
        # This warms the store, and has SeaweedFS make its volumes.
        timed(min(objects, 1000), "cp", "small/00000*", "s3://load/warm/")

        seconds = timed(objects, "cp", "small/", "s3://load/small/")
        yield {"op": "write-4k", "ops_per_s": objects / seconds}
        seconds = timed(objects, "cp", "s3://load/small/*", "back/")
        yield {"op": "read-4k", "ops_per_s": objects / seconds}
        seconds = sum(timed(objects, "ls", "s3://load/small/") for _ in range(LISTINGS))
        yield {"op": "list", "ops_per_s": LISTINGS * objects / seconds}
        megabytes = STREAMS * len(large) / 1e6
        seconds = sum(timed(1, "cp", "large", f"s3://load/large{n}") for n in range(STREAMS))
        yield {"op": "stream-write", "mb_per_s": megabytes / seconds}
        seconds = sum(timed(1, "cp", f"s3://load/large{n}", "copy") for n in range(STREAMS))
        yield {"op": "stream-read", "mb_per_s": megabytes / seconds}
        if (folder / "copy").read_bytes() != large:
            raise OSError("the large object came back changed")
