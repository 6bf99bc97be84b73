#!/usr/bin/env python3
"""Records what HDFS answers to the ACL, quota and replication cases in sharing_cases.txt.

The answers are the indented lines of that file. This starts the peer, and writes them anew.
"""

import tempfile
from pathlib import Path

import servers
from java_client import JavaClient

TABLE = Path(__file__).with_suffix(".txt")
# Hadoop 2 lets the umask narrow a default ACL, and Hadoop 3 does not. Without one they agree.
SETTINGS = {"fs.permissions.umask-mode": "000"}


def answers(url: str, folder: Path) -> str:
    """The table, with the answers of the server at `url`."""
    java = JavaClient(folder, url, SETTINGS)
    java.compile(TABLE.with_name("SharingCases.java"))
    run = java.start("SharingCases", TABLE)
    try:
        return run.communicate(timeout=300)[0]
    finally:
        run.kill()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, servers.hdfs(Path(folder) / "hdfs") as urls:
        recorded = answers(urls["hdfs"], Path(folder))
    if not recorded.startswith("#"):
        raise SystemExit("the client gave no answers")
    TABLE.write_text(recorded)


if __name__ == "__main__":
    main()
