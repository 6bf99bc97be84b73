"""Starts ReckonFS and HDFS on loopback, for the client tests and the sort."""

import json
import os
import random
import socket
import ssl
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

from session import PREFIX, SUPERUSER

HDFS_PEER = Path(__file__).resolve().with_name("hdfs-peer")
HDFS_PORT = 8020
S3_PORT = 9878
NAMESERVICE = "hdfs://reckon"


@dataclass(frozen=True)
class Endpoint:
    """A gateway. One with secrets has a token for `user`, and speaks TLS under `ca`."""

    host: str
    port: int
    user: str = SUPERUSER
    token: str | None = field(default=None, repr=False)
    ca: Path | None = None

    @property
    def http_url(self) -> str:
        return f"{'https' if self.ca else 'http'}://{self.host}:{self.port}"

    @property
    def hdfs_url(self) -> str:
        return f"hdfs://{self.host}:{HDFS_PORT}"

    @property
    def s3_url(self) -> str:
        return f"{'https' if self.ca else 'http'}://{self.host}:{S3_PORT}"

    @property
    def hadoop_url(self) -> str:
        return f"{'swebhdfs' if self.ca else 'webhdfs'}://{self.host}:{self.port}"

    def get(self, op: str, path: str = "/", **parameters: str) -> Any:
        query = urlencode({"op": op, "user.name": self.user, **parameters})
        request = Request(f"{self.http_url}{PREFIX}{path}?{query}")
        handlers: list[Any] = [ProxyHandler({})]
        if self.ca:
            request.add_header("Authorization", f"Bearer {self.token}")
            handlers.append(HTTPSHandler(context=ssl.create_default_context(cafile=self.ca)))
        with build_opener(*handlers).open(request, timeout=60) as reply:
            return json.load(reply)


class Server:
    """A process that can be killed, and started again."""

    def __init__(self, command: list[str], **options: Any) -> None:
        self.command = command
        self.process = subprocess.Popen(command, **options)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def restart(self) -> None:
        self.kill()
        self.process = subprocess.Popen(self.command)


@dataclass(frozen=True)
class Cluster:
    gateway: Endpoint
    metaservers: list[Server]
    datanodes: list[Server]
    gateways: list[Server]
    reckon: Callable[..., str]
    """Runs a client's command as the superuser."""

    @property
    def nameservice(self) -> dict[str, str]:
        """The settings by which NAMESERVICE means all the gateways."""
        ports = {f"g{index}": HDFS_PORT + index for index in range(len(self.gateways))}
        return {
            "dfs.nameservices": "reckon",
            "dfs.ha.namenodes.reckon": ",".join(ports),
            "dfs.client.failover.proxy.provider.reckon": (
                "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider"
            ),
            **{
                f"dfs.namenode.rpc-address.reckon.{name}": f"{self.gateway.host}:{port}"
                for name, port in ports.items()
            },
        }


@contextmanager
def loopback_host() -> Iterator[str]:
    """An address of our own, claimed as the cluster tests claim theirs."""
    with socket.socket() as claim:
        host = f"127.{random.randint(1, 254)}.{random.randint(0, 255)}.1"
        claim.bind((host, 7399))
        yield host


@contextmanager
def reckonfs(
    binary: Path,
    folder: Path,
    secure: bool = False,
    founders: int = 3,
    gateways: int = 1,
    relay: bool = False,
    settings: Sequence[str] = (),
) -> Iterator[Cluster]:
    """Metaservers, three datanodes and gateways, as separate processes."""

    def reckon(*arguments: str) -> str:
        return subprocess.check_output([binary, *arguments], text=True).strip()

    with loopback_host() as host, ExitStack() as stack:
        gateway = Endpoint(host, 9870)
        security: list[str] = []
        identity = [f"--user={SUPERUSER}"]
        if secure:
            secrets, token_file = folder / "secrets", folder / "token"
            reckon("secrets", "init", str(secrets), f"--host={host}")
            security = [f"--secrets={secrets}"]
            token = reckon("token", "create", SUPERUSER, *security)
            token_file.write_text(token)
            gateway = Endpoint(host, gateway.port, token=token, ca=secrets / "ca.pem")
            identity = [f"--token-file={token_file}", f"--ca={gateway.ca}"]

        meta = ",".join(f"{host}:{7400 + index}" for index in range(founders))

        def start(role: str, port: int, *flags: str) -> Server:
            command = [str(binary), role, f"--listen={host}:{port}", "--log=warn", *flags]
            server = Server([*command, *security])
            stack.callback(server.kill)
            return server

        def start_gateway(index: int) -> Server:
            address = f"{host}:{HDFS_PORT + index}"
            flags = [f"--hdfs={address}", *([f"--hdfs-relay={address}"] if relay else [])]
            flags.append(f"--s3={host}:{S3_PORT + index}")
            return start("gateway", gateway.port + index, f"--meta={meta}", *flags)

        def start_datanode(index: int) -> Server:
            return start("datanode", 7410 + index, f"--dir={folder}/data{index}", f"--meta={meta}")

        def start_metaserver(index: int) -> Server:
            founder = [f"--peers={meta}", f"--superuser={SUPERUSER}", *settings]
            return start("metaserver", 7400 + index, f"--dir={folder}/meta{index}", *founder)

        cluster = Cluster(
            gateway,
            gateways=[start_gateway(index) for index in range(gateways)],
            datanodes=[start_datanode(index) for index in range(3)],
            metaservers=[start_metaserver(index) for index in range(founders)],
            reckon=lambda *words: reckon(*words, f"--meta={meta}", *identity),
        )
        cluster.reckon("status", "--wait=60")
        yield cluster


@contextmanager
def hdfs(folder: Path) -> Iterator[dict[str, str]]:
    """One NameNode, and three DataNodes that fsync each block. Yields its URL by scheme."""
    port = int(os.getenv("HDFS_PEER_PORT", "19000"))
    environment = {"HDFS_PEER_NN_HEAP": "1g", **os.environ, "HDFS_PEER_SYNCONCLOSE": "1"}
    subprocess.run([HDFS_PEER, "install"], stdout=subprocess.DEVNULL, check=True)
    try:
        start = [str(HDFS_PEER), "start", str(folder)]
        subprocess.run(start, env=environment, stdout=subprocess.DEVNULL, check=True)
        yield {"hdfs": f"hdfs://127.0.0.1:{port}", "webhdfs": f"webhdfs://127.0.0.1:{port + 1}"}
    finally:
        subprocess.run([HDFS_PEER, "stop", folder], check=True)
