"""hdfs:// under repeats, stale writers, bad input and overload."""

import json
import signal
import socket
import struct
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import wire
from wire import Message, Namenode, Pipeline, Refusal

from servers import HDFS_PORT, Cluster, loopback_host, reckonfs


@pytest.fixture(scope="module")
def cluster(binary: Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    folder = tmp_path_factory.mktemp("wire")
    with reckonfs(binary, folder, founders=1, gateways=2, settings=["--writer-lease=3s"]) as made:
        yield made


@pytest.fixture
def one(cluster: Cluster) -> Namenode:
    return Namenode(cluster.gateway.host, HDFS_PORT)


@pytest.fixture
def other(cluster: Cluster, one: Namenode) -> Namenode:
    """The same client, at the second gateway."""
    return Namenode(cluster.gateway.host, HDFS_PORT + 1, client=one.client)


def eventually(attempt: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(Refusal, ConnectionError):
            attempt()
            return
        time.sleep(0.1)
    attempt()


def blocks(namenode: Namenode, path: str) -> list[Message]:
    located = namenode.call("getBlockLocations", {1: path, 2: 0, 3: 1 << 40})
    return [Message(block) for block in Message(located[1]).all[2]]


def content(namenode: Namenode, path: str) -> bytes:
    return b"".join(map(wire.read, blocks(namenode, path)))


def test_a_repeat_at_another_gateway_gets_the_first_answer(
    one: Namenode, other: Namenode, base: str
) -> None:
    for name in "abcd":
        one.put(f"{base}/{name}", name.encode() * 10)
    one.call("mkdirs", {1: f"{base}/dir", 2: {1: 0o755}})
    xattr = {1: f"{base}/a", 2: {1: 0, 2: "n", 3: "v"}, 3: 1}
    calls: list[tuple[str, wire.Fields]] = [
        ("create", wire.creation(f"{base}/new/file")),
        ("concat", {1: f"{base}/a", 2: f"{base}/b"}),
        ("truncate", {1: f"{base}/a", 2: 15}),
        ("setXAttr", xattr),
        ("removeXAttr", xattr),
        ("rename", {1: f"{base}/c", 2: f"{base}/dir"}),
        ("rename", {1: f"{base}/dir", 2: f"{base}/moved"}),
        ("rename2", {1: f"{base}/moved/c", 2: f"{base}/c"}),
        ("delete", {1: f"{base}/d"}),
    ]
    for call, (method, request) in enumerate(calls):
        first = one.call(method, request, call=call)
        assert other.call(method, request, call=call, retries=1).data == first.data, method
    one.put(f"{base}/d", b"again")
    assert other.call("delete", calls[-1][1], call=len(calls) - 1, retries=2)[1] == 1
    assert [content(one, f"{base}/{name}") for name in "acd"] == [
        b"a" * 10 + b"b" * 5,
        b"c" * 10,
        b"again",
    ]
    opened = one.call("append", {1: f"{base}/a", 2: "w"}, call=99)[2, 13]
    assert other.call("append", {1: f"{base}/a", 2: "w"}, call=99, retries=1)[2, 13] == opened
    for namenode in one, other:
        assert namenode.call("complete", {1: f"{base}/a", 2: "w", 4: opened})[1] == 1


def test_a_mended_pipeline_shuts_the_old_one_out(one: Namenode, other: Namenode, base: str) -> None:
    opening = one.create(base)
    assert opening == one.call("getFileInfo", {1: base})[1, 13]
    block = one.add_block(base, opening)
    old = Pipeline(block)
    assert old.write(0, b"one") and old.write(0, b"onetwo")
    # The second acknowledgement is taken for lost.
    mended = Message(
        other.call("updateBlockForPipeline", {1: wire.with_length(block, 3), 2: "w"})[1]
    )
    new = Pipeline(mended, wire.RECOVERY_STAGE, 3, 6, wire.addresses(block)[1])
    assert not old.write(6, b"stale")
    assert new.write(0, b"onetwo") and new.write(6, b"three", last=True)
    with pytest.raises(Refusal, match="it has 11 bytes, and its writer counts 12"):
        one.call("complete", {1: base, 2: "w", 3: wire.with_length(block, 12), 4: opening})
    assert one.call("complete", {1: base, 2: "w", 3: wire.with_length(block, 11), 4: opening})[1]
    assert content(one, base) == b"onetwothree"


def test_a_stream_that_lost_its_file_cannot_take_it_from_the_next(one: Namenode, base: str) -> None:
    opening = one.create(base)
    block = one.add_block(base, opening)
    assert Pipeline(block).write(0, b"first")
    assert one.call("recoverLease", {1: base, 2: "w"})[1] == 1
    appended = Message(one.call("append", {1: base, 2: "w"})[1])
    later = Pipeline(appended, wire.APPEND_STAGE, 5, 5)
    assert later.write(5, b"second")
    stale = wire.with_length(block, 5)
    calls: dict[str, wire.Fields] = {
        "updateBlockForPipeline": {1: stale, 2: "w"},
        "addBlock": {1: base, 2: "w", 5: opening},
        "complete": {1: base, 2: "w", 3: stale, 4: opening},
    }
    for method, request in calls.items():
        with pytest.raises(Refusal, match="^LeaseExpiredException"):
            one.call(method, request)
    assert later.write(11, b"!")
    assert content(one, base) == b"firstsecond!"


def test_a_block_that_is_sent_to_two_nodes_is_stored_once(one: Namenode, base: str) -> None:
    block = one.add_block(base, one.create(base))
    with pytest.raises(Refusal, match="hbase.wal.provider"):
        Pipeline(block, alone=True)
    first, second = (Pipeline(block, address=address) for address in wire.addresses(block)[:2])
    assert first.write(0, b"bytes")
    assert not second.write(0, b"bytes")
    assert content(one, base) == b"bytes"


def test_a_late_second_node_leaves_the_first_at_work(one: Namenode, base: str) -> None:
    block = one.add_block(base, one.create(base))
    first = Pipeline(block)
    assert first.write(0, b"one") and first.write(3, b"two")
    with pytest.raises(Refusal, match="it has 6 bytes"):
        Pipeline(block, address=wire.addresses(block)[1])
    assert first.write(6, b"three")
    assert content(one, base) == b"onetwothree"


def test_a_damaged_packet_and_a_gap_are_refused(one: Namenode, base: str) -> None:
    block = one.add_block(base, one.create(base))
    assert not Pipeline(block).write(0, b"bytes", damage=1)
    assert not Pipeline(block).write(512, b"bytes")
    assert one.length(base) == 0


def test_a_writer_outlives_its_gateway_unless_its_file_is_wanted(
    cluster: Cluster, one: Namenode, other: Namenode, base: str
) -> None:
    kept, wanted = one.create(f"{base}/kept"), one.create(f"{base}/wanted")
    cluster.gateways[0].restart()
    eventually(lambda: other.call("append", {1: f"{base}/wanted", 2: "another"}))
    with pytest.raises(Refusal, match="^LeaseExpiredException"):
        other.add_block(f"{base}/wanted", wanted)
    assert Pipeline(other.add_block(f"{base}/kept", kept)).write(0, b"late")
    eventually(lambda: Namenode(cluster.gateway.host, HDFS_PORT).length("/"))


def test_a_block_is_read_from_its_holders_or_the_gateway(
    cluster: Cluster, one: Namenode, base: str
) -> None:
    one.put(base, b"x" * 5000)
    (block,) = blocks(one, base)
    (located,) = json.loads(cluster.reckon("locate", "--json", base))["blocks"]
    first, second, last = (f"{host}:{port}" for host, port in wire.addresses(block))
    assert {first, second} < set(located["datanodes"])
    assert last == f"{cluster.gateway.host}:{HDFS_PORT}"
    assert [wire.read(block, node) for node in range(3)] == [b"x" * 5000] * 3
    with pytest.raises(Refusal, match="beyond the end"):
        wire.Transfer(wire.addresses(block)[0], 81, block, {2: 1, 3: 5000})
    with pytest.raises(Refusal, match="for another use"):
        Pipeline(block)


def test_listings_resume_after_any_name(one: Namenode, base: str) -> None:
    names = ["a", "b", "\u00e9"]
    for name in names:
        one.call("mkdirs", {1: f"{base}/{name}", 2: {1: 0o755}, 3: 1})
    assert one.call("getFileInfo", {1: base})[1, 14] == len(names)
    for index, after in enumerate(["", *names]):
        entries = Message(one.call("getListing", {1: base, 2: after})[1]).all[1]
        assert [Message(entry)[2].decode() for entry in entries] == names[index:]
    parts = one.call("getBatchedListing", {1: [base, f"{base}/none", f"{base}/a"]}).all[1]
    assert [len(Message(part).all[1]) for part in parts] == [3, 0, 0]
    assert Message(parts[1])[3, 1] == b"java.io.FileNotFoundException"


def test_a_listing_with_locations_comes_in_parts_by_its_blocks(one: Namenode, base: str) -> None:
    # The file counts for a thousand blocks, without the wait for as many to be written.
    one.call("create", {**wire.creation(f"{base}/a"), 7: 4096})
    one.call("complete", {1: f"{base}/a", 2: "w"})
    one.put(f"{base}/bytes", bytes(1000 * 4096))
    one.call("concat", {1: f"{base}/a", 2: f"{base}/bytes"})
    for name in "bc":
        one.put(f"{base}/{name}", b"x")

    def part(after: str, located: bool) -> tuple[list[bytes], int]:
        found = Message(one.call("getListing", {1: base, 2: after, 3: located})[1])
        return [Message(entry)[2] for entry in found.all[1]], found[2]

    assert part("", located=True) == ([b"a"], 2)
    assert part("a", located=True) == ([b"b", b"c"], 0)
    assert part("", located=False) == ([b"a", b"b", b"c"], 0)


def test_nothing_is_made_in_the_reserved_directory(one: Namenode, base: str) -> None:
    one.put(f"{base}/.reserved", b"x")
    calls: dict[str, wire.Fields] = {
        "create": wire.creation(f"/.reserved/raw{base}/copy"),
        "mkdirs": {1: "/.reserved", 2: {1: 0o755}},
        "rename2": {1: base, 2: "/.reserved"},
    }
    for method, request in calls.items():
        with pytest.raises(Refusal, match="^InvalidPathException"):
            one.call(method, request)


def test_no_file_is_corrupt_unless_one_may_be(binary: Path, tmp_path: Path) -> None:
    with reckonfs(binary, tmp_path, founders=1) as cluster:
        namenode = Namenode(cluster.gateway.host, HDFS_PORT)
        assert Message(namenode.call("listCorruptFileBlocks", {1: "/"})[1]).all == {2: [b""]}
        for datanode in cluster.datanodes[:2]:
            datanode.kill()
        deadline = time.monotonic() + 60
        with pytest.raises(Refusal, match="^IOException.*2 datanodes are down.*reckon fsck"):
            while time.monotonic() < deadline:
                namenode.call("listCorruptFileBlocks", {1: "/"})
                time.sleep(0.1)


@pytest.mark.parametrize(
    ("method", "refusal"),
    [
        ("createSnapshot", "SnapshotException"),
        ("createSymlink", "UnsupportedOperationException"),
        ("setErasureCodingPolicy", "UnsupportedOperationException"),
        ("setStoragePolicy", "IOException"),
        ("saveNamespace", "RpcNoSuchMethodException"),
    ],
)
def test_a_missing_feature_is_no_success(one: Namenode, method: str, refusal: str) -> None:
    with pytest.raises(Refusal, match=f"^{refusal}"):
        one.call(method, {1: "/"})
    assert one.length("/") == 0


def test_a_call_that_is_too_large_is_refused(one: Namenode) -> None:
    with pytest.raises(Refusal, match="may have 1100 fields"):
        one.call("addBlock", {4: [b""] * 2000})
    one.socket.sendall(struct.pack(">I", 5 << 20))
    with pytest.raises(Refusal, match="over the limit"):
        one.receive()


def test_calls_past_the_limit_are_refused_at_once(cluster: Cluster, one: Namenode) -> None:
    metaserver = cluster.metaservers[0].process
    crowd = [Namenode(cluster.gateway.host, HDFS_PORT) for _ in range(8)]
    with ExitStack() as stack:
        metaserver.send_signal(signal.SIGSTOP)
        stack.callback(metaserver.send_signal, signal.SIGCONT)
        for namenode in crowd * 256:
            namenode.send("getFileInfo", {1: "/"})
        with pytest.raises(Refusal, match="^RetriableException.*limit of 2048 calls"):
            for _ in range(100_000):
                one.call("getServerDefaults", {})
    assert all(namenode.receive()[1] for namenode in crowd * 256)


def test_writers_past_the_limit_are_refused(binary: Path, tmp_path: Path) -> None:
    with reckonfs(binary, tmp_path, founders=1, settings=["--writer-lease=1h"]) as cluster:
        namenode = Namenode(cluster.gateway.host, HDFS_PORT)
        for batch in range(64):
            for index in range(256):
                namenode.send("create", wire.creation(f"/{batch}-{index}"))
            assert all(namenode.receive()[1] for _ in range(256))
        with pytest.raises(Refusal, match="^RetriableException.*limit of 16384 open files"):
            namenode.create("/more")
        assert namenode.length("/more") is None
        namenode.call("complete", {1: "/0-0", 2: "w"})
        namenode.create("/more")


def test_http_is_sent_to_its_own_port(cluster: Cluster) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with pytest.raises(urllib.error.HTTPError) as refusal:
        direct.open(f"http://{cluster.gateway.host}:{HDFS_PORT}/webhdfs/v1/?op=LISTSTATUS")
    assert f"port {cluster.gateway.port}" in refusal.value.read().decode()


def test_dev_runs_on_if_the_default_port_is_taken(binary: Path, tmp_path: Path) -> None:
    with loopback_host() as host, socket.socket() as squatter:
        with suppress(OSError):
            squatter.bind(("127.0.0.1", HDFS_PORT))
            squatter.listen()
        command = [str(binary), "dev", f"--dir={tmp_path}", f"--listen={host}", f"--http={host}"]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, text=True, stdout=pipe, stderr=subprocess.STDOUT) as dev:
            assert dev.stdout
            warning, welcome = dev.stdout.readline(), dev.stdout.readline()
            dev.kill()
    assert "not serving hdfs://" in warning and "is ready" in welcome
