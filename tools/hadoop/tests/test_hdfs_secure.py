"""hdfs:// with secrets: tokens by SASL, and signed block tokens."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
import wire
from test_hdfs_clients import smoke
from wire import Message, Namenode, Refusal

from servers import HDFS_PORT, Cluster, reckonfs


@pytest.fixture(scope="module")
def folder(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return tmp_path_factory.mktemp("sasl")


@pytest.fixture(scope="module")
def cluster(binary: Path, folder: Path) -> Iterator[Cluster]:
    with reckonfs(binary, folder, secure=True, founders=1) as made:
        yield made


def token_file(binary: Path, folder: Path, url: str, user: str) -> Path:
    token, out = folder / f"{user}.token", folder / f"{user}.hadoop"
    create = ["create", user, f"--secrets={folder}/secrets", f"--out={token}"]
    for words in create, ["hadoop", str(token), f"--url={url}", f"--out={out}"]:
        subprocess.run([binary, "token", *words], check=True)
    return out


def identifier_and_password(file: Path) -> tuple[bytes, bytes]:
    fields, rest = [], file.read_bytes()[len("HDTS") + 2 :]
    for _ in "alias", "identifier", "password":
        start, length = (1, rest[0]) if rest[0] < 0x80 else (2, rest[1])
        fields.append(rest[start : start + length])
        rest = rest[start + length :]
    return fields[1], fields[2]


def test_real_clients_log_in(binary: Path, folder: Path, cluster: Cluster) -> None:
    url = cluster.gateway.hdfs_url
    file = token_file(binary, folder, url, "hdfs")
    token = {"HADOOP_TOKEN_FILE_LOCATION": str(file)}
    smoke(url, ["java.hflush", "java.append", "java.checksum"], 3, **token)
    # The Java shell, which prepares each run, will not start with the next setting and no realm.
    realm = folder / "krb5.conf"
    realm.write_text("[libdefaults]\ndefault_realm = NONE.INVALID\ndns_lookup_kdc = false\n")
    token["JAVA_TOOL_OPTIONS"] = f"-Djava.security.krb5.conf={realm}"
    smoke(url, ["native.read_write", "-Dhadoop.security.authentication=kerberos"], 1, **token)


def test_only_a_valid_token_gets_in(binary: Path, folder: Path, cluster: Cluster) -> None:
    address = cluster.gateway.host, HDFS_PORT
    with pytest.raises(Refusal, match="^AccessControlException.*reckon token hadoop"):
        Namenode(*address).length("/")
    ann = identifier_and_password(token_file(binary, folder, cluster.gateway.hdfs_url, "ann"))
    bob = identifier_and_password(token_file(binary, folder, cluster.gateway.hdfs_url, "bob"))
    with pytest.raises(Refusal, match="InvalidToken"):
        Namenode(*address, token=(ann[0], bob[1]))
    as_ann = Namenode(*address, user="hdfs", token=ann)
    with pytest.raises(Refusal, match="^AccessControlException.*ann"):
        as_ann.create("/not-hers")
    for method in "getFileInfo", "getFsStats", "delete":
        with pytest.raises(Refusal, match="^AuthorizationException.*ann is not allowed"):
            Namenode(*address, user="hdfs", proxy="ann", token=ann).call(method, {1: "/"})
    revoke = ["token", "revoke-user", "ann", f"--secrets={folder}/secrets"]
    subprocess.run([binary, *revoke], check=True)
    with pytest.raises(Refusal, match="InvalidToken.*revoked"):
        as_ann.receive()
    with pytest.raises(Refusal, match="InvalidToken.*revoked"):
        Namenode(*address, token=ann)


def test_a_changed_block_token_is_refused(binary: Path, folder: Path, cluster: Cluster) -> None:
    token = identifier_and_password(token_file(binary, folder, cluster.gateway.hdfs_url, "hdfs"))
    namenode = Namenode(cluster.gateway.host, HDFS_PORT, token=token)
    namenode.put("/secret", b"bytes")
    block = Message(namenode.call("getBlockLocations", {1: "/secret", 2: 0, 3: 5})[1, 2])
    assert wire.read(block) == b"bytes"
    identifier, signature = block[5, 1], block[5, 2]
    for changed in {1: identifier[:-1] + b"\x06", 2: signature}, {1: identifier, 2: b""}:
        block.all[5] = [changed]
        for node in range(3):
            with pytest.raises(Refusal, match="not signed by this cluster"):
                wire.read(block, node)


def test_other_hosts_are_served_only_behind_the_flag(
    binary: Path, folder: Path, cluster: Cluster
) -> None:
    host = cluster.gateway.host
    flags = [f"--listen={host}:0", "--hdfs=0.0.0.0:0", f"--meta={host}"]
    command = [str(binary), "gateway", *flags, f"--secrets={folder}/secrets"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode != 0 and "--allow-hdfs" in done.stderr
