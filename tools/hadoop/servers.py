"""Starts ReckonFS and HDFS on loopback, for the client tests and the sort."""

import json
import os
import random
import socket
import ssl
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from urllib.request import HTTPSHandler, ProxyHandler, Request, build_opener

from session import PREFIX, SUPERUSER

HDFS_PEER = Path(__file__).resolve().with_name("hdfs-peer")


@dataclass(frozen=True)
class Endpoint:
    """A WebHDFS server. One with secrets has a token for `user`, and speaks TLS under `ca`."""

    host: str
    port: int
    user: str = SUPERUSER
    token: str | None = field(default=None, repr=False)
    ca: Path | None = None

    @property
    def http_url(self) -> str:
        return f"{'https' if self.ca else 'http'}://{self.host}:{self.port}"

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


@dataclass(frozen=True)
class Cluster:
    gateway: Endpoint
    metaservers: list[subprocess.Popen[bytes]]


@contextmanager
def loopback_host() -> Iterator[str]:
    """An address of our own, claimed as the cluster tests claim theirs."""
    with socket.socket() as claim:
        host = f"127.{random.randint(1, 254)}.{random.randint(0, 255)}.1"
        claim.bind((host, 7399))
        yield host


@contextmanager
def reckonfs(
    binary: Path, folder: Path, secure: bool = False, founders: int = 3
) -> Iterator[Cluster]:
    """Metaservers, three datanodes and a gateway, as separate processes."""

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

        def start(role: str, port: int, *flags: str) -> subprocess.Popen[bytes]:
            command = [str(binary), role, f"--listen={host}:{port}", "--log=warn", *flags]
            process = stack.enter_context(subprocess.Popen([*command, *security]))
            stack.callback(process.kill)
            return process

        meta = ",".join(f"{host}:{7400 + index}" for index in range(founders))
        start("gateway", gateway.port, f"--meta={meta}")
        founder = [f"--peers={meta}", f"--superuser={SUPERUSER}"]
        metaservers = []
        for index in range(3):
            start("datanode", 7410 + index, f"--dir={folder}/data{index}", f"--meta={meta}")
        for index in range(founders):
            flags = [f"--dir={folder}/meta{index}", *founder]
            metaservers.append(start("metaserver", 7400 + index, *flags))
        reckon("status", "--wait=60", f"--meta={meta}", *identity)
        yield Cluster(gateway, metaservers)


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
