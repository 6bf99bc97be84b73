"""S3 servers on loopback: ReckonFS, and its peers with fsync and room to lose a disk."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from programs import program
from servers import Endpoint, Server, loopback_host

REGION = "us-east-1"
PEER_KEY, PEER_SECRET = "GK" + "0" * 24, "1" * 64


@dataclass(frozen=True)
class Store:
    url: str
    key: str
    secret: str = field(repr=False)
    ca: Path | None = None

    @property
    def environment(self) -> dict[str, str]:
        """For a client's process. It has no other settings, and no proxy."""
        return {
            "PATH": os.environ["PATH"],
            "HOME": "/nonexistent",
            "LC_ALL": "C.UTF-8",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": self.key,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_REGION": REGION,
            "AWS_DEFAULT_REGION": REGION,
            **({"AWS_CA_BUNDLE": str(self.ca), "SSL_CERT_FILE": str(self.ca)} if self.ca else {}),
        }


def store_of(gateway: Endpoint, binary: Path, user: str | None = None) -> Store:
    user = user or gateway.user
    if not gateway.ca:
        return Store(gateway.s3_url, user, user)
    command = [str(binary), "token", "s3", user, f"--secrets={gateway.ca.parent}", "--json"]
    keys = json.loads(subprocess.check_output(command))
    return Store(gateway.s3_url, keys["AccessKeyId"], keys["SecretAccessKey"], gateway.ca)


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 90
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.1)


def await_port(host: str, port: int) -> None:
    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((host, port)) == 0

    wait_until(f"{host}:{port} listens", listens)


@contextmanager
def processes(folder: Path) -> Iterator[tuple[str, Callable[..., None]]]:
    """A host, and a way to start servers that end with the context."""
    with loopback_host() as host, ExitStack() as stack:
        log = stack.enter_context((folder / "servers.log").open("w"))

        def start(*command: str, **variables: str) -> None:
            environment = {"HOME": str(folder), **variables}
            server = Server(list(command), env=environment, cwd=folder, stdout=log, stderr=log)
            stack.callback(server.kill)

        yield host, start


@contextmanager
def minio(folder: Path) -> Iterator[Store]:
    """One server with four drives, of which one is parity. It always syncs."""
    with processes(folder) as (host, start):
        start(
            program("minio-server", "minio"),
            *["server", f"--address={host}:9000", f"{folder}/drive{{1...4}}"],
            MINIO_ROOT_USER=PEER_KEY,
            MINIO_ROOT_PASSWORD=PEER_SECRET,
            MINIO_STORAGE_CLASS_STANDARD="EC:1",
            # Lets the drives share the root disk.
            MINIO_CI_CD="on",
            MINIO_BROWSER="off",
            MINIO_UPDATE="off",
        )
        wait_until("MinIO is up", lambda: "Docs:" in (folder / "servers.log").read_text())
        yield Store(f"http://{host}:9000", PEER_KEY, PEER_SECRET)


@contextmanager
def seaweedfs(folder: Path) -> Iterator[Store]:
    """Three volume servers with a replica each. Its master and its filer have no standby."""
    weed = program("seaweedfs", "weed")
    with processes(folder) as (host, start):
        own, master = [f"-ip={host}", f"-ip.bind={host}"], f"-master={host}:9333"
        flags = ["-defaultReplication=002", "-peers=none", "-telemetry=false"]
        start(weed, "master", *own, f"-mdir={folder}", *flags)
        await_port(host, 19333)
        for index in range(3):
            (data := folder / f"volume{index}").mkdir()
            start(weed, "volume", *own, master, f"-port={8080 + index}", f"-dir={data}", "-max=64")
            await_port(host, 8080 + index)
        keys = {"AWS_ACCESS_KEY_ID": PEER_KEY, "AWS_SECRET_ACCESS_KEY": PEER_SECRET}
        start(weed, "filer", *own, master, "-s3", f"-s3.ip.bind={host}", **keys)
        await_port(host, 8333)
        order = "fs.configure -locationPrefix=/buckets/ -replication=002 -fsync -apply"
        shell = [weed, "shell", master, f"-filer={host}:8888"]
        said = subprocess.run(shell, input=order, text=True, capture_output=True, check=True)
        if '"fsync":true' not in "".join(said.stdout.split()):
            raise OSError(f"SeaweedFS did not turn fsync on: {said.stdout}{said.stderr}")
        yield Store(f"http://{host}:8333", PEER_KEY, PEER_SECRET)


@contextmanager
def garage(folder: Path) -> Iterator[Store]:
    """Three nodes with a replica each."""
    binary = program("garage", "garage")

    def run(node: int, *words: str) -> str:
        command = [binary, "-c", f"{folder}/{node}.toml", *words]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()

    with processes(folder) as (host, start):
        for node in range(3):
            (folder / f"{node}.toml").write_text(f"""
                metadata_dir = "{folder}/meta{node}"
                data_dir = "{folder}/data{node}"
                replication_factor = 3
                metadata_fsync = true
                data_fsync = true
                rpc_bind_addr = "{host}:{3910 + node}"
                rpc_public_addr = "{host}:{3910 + node}"
                rpc_secret = "{PEER_SECRET}"
                [s3_api]
                s3_region = "{REGION}"
                api_bind_addr = "{host}:{3900 + node}"
            """)
            start(binary, "-c", f"{folder}/{node}.toml", "server", RUST_LOG="warn")
            await_port(host, 3910 + node)
        for node in range(3):
            address = run(node, "node", "id", "--quiet")
            if node:
                run(0, "node", "connect", address)
            run(0, "layout", "assign", address[:16], "-z", f"zone{node}", "-c", "100G")
        run(0, "layout", "apply", "--version", "1")
        run(0, "key", "import", "--yes", PEER_KEY, PEER_SECRET)
        run(0, "key", "allow", "--create-bucket", PEER_KEY)
        yield Store(f"http://{host}:3900", PEER_KEY, PEER_SECRET)
