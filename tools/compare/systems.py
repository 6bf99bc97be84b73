"""Starts each of the compared systems on loopback, and runs one load against it."""

import json
import os
import random
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
HDFS_PEER = ROOT / "tools" / "hadoop" / "hdfs-peer"
SUPERUSER = "hdfs"
CLIENTS = 4


@dataclass(frozen=True)
class Load:
    op: str
    tasks: int
    count: int
    warmup: int
    seconds: int
    stream_mib: int

    def flags(self, tasks_flag: str) -> list[str]:
        values = {
            "--ops": self.op,
            tasks_flag: self.tasks,
            "--clients": min(CLIENTS, self.tasks),
            "--count": self.count,
            "--warmup": self.warmup,
            "--seconds": self.seconds,
            "--stream-mib": self.stream_mib,
        }
        return [str(word) for pair in values.items() for word in pair]


Result = dict[str, str | float]
System = Callable[[Load], Result]


def run_load(op: str, command: list[str | Path]) -> Result:
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    lines = [line for line in done.stdout.splitlines() if line.startswith("{")]
    if not lines:
        return {"op": op, "error": f"exit status {done.returncode}"}
    result: Result = json.loads(lines[-1])
    return result


def java_client(url: str) -> System:
    return lambda load: run_load(load.op, [HDFS_PEER, "bench", url, *load.flags("--threads")])


@contextmanager
def hdfs(folder: Path, webhdfs: bool) -> Iterator[System]:
    """One NameNode, and three DataNodes that fsync each block."""
    port = int(os.getenv("HDFS_PEER_PORT", "19000"))
    environment = {**os.environ, "HDFS_PEER_SYNCONCLOSE": "1"}
    try:
        start: list[str | Path] = [HDFS_PEER, "start", folder]
        subprocess.run(start, env=environment, stdout=subprocess.DEVNULL, check=True)
        yield java_client(
            f"webhdfs://127.0.0.1:{port + 1}" if webhdfs else f"hdfs://127.0.0.1:{port}"
        )
    finally:
        subprocess.run([HDFS_PEER, "stop", folder], check=True)


@contextmanager
def loopback_host() -> Iterator[str]:
    """An address of our own, claimed as the cluster tests claim theirs."""
    with socket.socket() as claim:
        host = f"127.{random.randint(1, 254)}.{random.randint(0, 255)}.1"
        claim.bind((host, 7399))
        yield host


@contextmanager
def server(command: list[str | Path]) -> Iterator[None]:
    with subprocess.Popen([*command, "--log", "warn"], stdout=sys.stderr) as process:
        try:
            yield
        finally:
            process.kill()


def make_secrets(binary: Path, folder: Path) -> tuple[list[str], list[str]]:
    """Returns the flags for servers, and those for clients."""
    secrets, token = folder / "secrets", folder / "token"
    subprocess.run([binary, "secrets", "init", secrets], stdout=subprocess.DEVNULL, check=True)
    create: list[str | Path] = [binary, "token", "create", SUPERUSER, "--secrets", secrets]
    token.write_bytes(subprocess.check_output(create))
    return [f"--secrets={secrets}"], [f"--token-file={token}", f"--ca={secrets / 'ca.pem'}"]


@contextmanager
def reckonfs(binary: Path, folder: Path, webhdfs: bool, secure: bool) -> Iterator[System]:
    """Three metaservers and three datanodes, as separate processes."""
    security, identity = make_secrets(binary, folder) if secure else ([], [f"--user={SUPERUSER}"])
    with loopback_host() as host, ExitStack() as servers:

        def start(role: str, port: int, *flags: str) -> None:
            command: list[str | Path] = [binary, role, f"--listen={host}:{port}", *flags]
            servers.enter_context(server([*command, *security]))

        meta = ",".join(f"{host}:{7400 + index}" for index in range(3))
        for index in range(3):
            founder = [f"--peers={meta}", f"--superuser={SUPERUSER}"]
            start("metaserver", 7400 + index, f"--dir={folder}/meta{index}", *founder)
            start("datanode", 7410 + index, f"--dir={folder}/data{index}", f"--meta={meta}")
        if webhdfs:
            start("gateway", 9870, f"--meta={meta}")
        client = [f"--meta={meta}", *identity]
        ready: list[str | Path] = [binary, "status", "--wait=60", *client]
        subprocess.run(ready, stdout=subprocess.DEVNULL, check=True)
        if webhdfs:
            yield java_client(f"webhdfs://{host}:9870")
        else:
            yield lambda load: run_load(load.op, [binary, "bench", *client, *load.flags("--tasks")])
