"""Speaks hdfs:// by hand, for the orders of events that no real client makes at will."""

import base64
import hashlib
import itertools
import os
import re
import socket
import struct
import zlib
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

Fields = Mapping[int, Any]
PROTOCOL = "org.apache.hadoop.hdfs.protocol.ClientProtocol"
CREATE_STAGE, RECOVERY_STAGE, APPEND_STAGE = 6, 3, 0
CRC32 = {1: 1, 2: 512}


def varint(number: int) -> bytes:
    low, rest = number & 0x7F, number >> 7
    return bytes([low | 0x80]) + varint(rest) if rest else bytes([low])


def encode(fields: Fields) -> bytes:
    """A list is a repeated field, and a mapping a message."""
    parts = []
    for tag, values in fields.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, int):
                parts.append(varint(tag << 3) + varint(value))
            else:
                parts.append(varint(tag << 3 | 2) + delimited(value))
    return b"".join(parts)


def delimited(value: Fields | str | bytes) -> bytes:
    if isinstance(value, Mapping):
        value = encode(value)
    body = value.encode() if isinstance(value, str) else value
    return varint(len(body)) + body


def take_varint(data: bytes) -> tuple[int, bytes]:
    length = next(index for index, byte in enumerate(data) if byte < 0x80) + 1
    return sum((byte & 0x7F) << 7 * at for at, byte in enumerate(data[:length])), data[length:]


def take_delimited(data: bytes) -> tuple[bytes, bytes]:
    length, rest = take_varint(data)
    return rest[:length], rest[length:]


class Message:
    """`message[1, 2]` is field 2 of the message in field 1."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.all: dict[int, list[Any]] = defaultdict(list)
        while data:
            key, data = take_varint(data)
            value, data = take_delimited(data) if key & 7 == 2 else take_varint(data)
            self.all[key >> 3].append(value)

    def __getitem__(self, tags: int | tuple[int, ...]) -> Any:
        first, *rest = tags if isinstance(tags, tuple) else (tags,)
        value: Any = next(iter(self.all[first]), None)
        return Message(value)[tuple(rest)] if rest else value


class Refusal(Exception):
    """Its text starts with the class of the Java exception."""


class Connection:
    def __init__(self, host: str, port: int) -> None:
        self.socket = socket.create_connection((host, port), timeout=60)
        self.stream = self.socket.makefile("rb")

    def read_delimited(self) -> Message:
        head = self.stream.read(1)
        while head[-1] & 0x80:
            head += self.stream.read(1)
        return Message(self.stream.read(take_varint(head)[0]))


class Namenode(Connection):
    """Those with the same `client` are one client, which has failed over."""

    def __init__(
        self,
        host: str,
        port: int,
        user: str = "hdfs",
        client: bytes | None = None,
        token: tuple[bytes, bytes] | None = None,
        proxy: str = "",
    ) -> None:
        super().__init__(host, port)
        self.client = client or os.urandom(16)
        self.ids = itertools.count(int.from_bytes(os.urandom(3)))
        self.socket.sendall(b"hrpc\x09\x00" + (b"\xdf" if token else b"\x00"))
        if token:
            self.prove(*token)
        self.send_frame(-3, 0, {2: {1: user, 2: proxy}, 3: PROTOCOL})

    def prove(self, identifier: bytes, password: bytes) -> None:
        def digest(text: bytes) -> bytes:
            return hashlib.md5(text).hexdigest().encode()

        self.send_frame(-33, 0, {2: 1})
        (nonce,) = re.findall(rb'nonce="(\w+)"', self.receive()[4, 5])
        user, password = base64.b64encode(identifier), base64.b64encode(password)
        secret = hashlib.md5(b"%s:default:%s" % (user, password)).digest()
        parts = digest(b"%s:%s:c" % (secret, nonce)), nonce, digest(b"AUTHENTICATE:/default")
        proof = digest(b"%s:%s:00000001:c:auth:%s" % parts)
        text = b'username="%s",realm="default",nc=00000001,cnonce="c",digest-uri="/default",'
        self.send_frame(-33, 0, {2: 2, 3: text % user + b"response=" + proof})
        self.receive()

    def send_frame(self, call: int, retries: int, *parts: Fields) -> None:
        header = {1: 2, 3: call << 1 ^ call >> 31, 4: self.client, 5: retries << 1}
        body = b"".join(map(delimited, [header, *parts]))
        self.socket.sendall(struct.pack(">I", len(body)) + body)

    def send(self, method: str, request: Fields, call: int | None = None, retries: int = 0) -> None:
        call = next(self.ids) if call is None else call
        self.send_frame(call, retries, {1: method, 2: PROTOCOL, 3: 1}, request)

    def receive(self) -> Message:
        (length,) = struct.unpack(">I", self.stream.read(4))
        data, rest = take_delimited(self.stream.read(length))
        header = Message(data)
        if header[2]:
            raise Refusal(f"{header[4].decode().rpartition('.')[2]}: {header[5].decode()}")
        return Message(take_delimited(rest)[0])

    def call(self, method: str, request: Fields, **how: int) -> Message:
        self.send(method, request, **how)
        return self.receive()

    def create(self, path: str, writer: str = "w") -> int:
        """Returns the id by which the writer names the file."""
        return int(self.call("create", creation(path, writer))[1, 13])

    def add_block(self, path: str, opening: int, writer: str = "w") -> Message:
        return Message(self.call("addBlock", {1: path, 2: writer, 5: opening})[1])

    def put(self, path: str, data: bytes) -> None:
        opening = self.create(path)
        block = self.add_block(path, opening)
        assert Pipeline(block).write(0, data, last=True)
        self.call("complete", {1: path, 2: "w", 3: with_length(block, len(data)), 4: opening})

    def length(self, path: str) -> int | None:
        status = self.call("getFileInfo", {1: path})[1]
        return None if status is None else int(Message(status)[3])


def creation(path: str, writer: str = "w") -> Fields:
    return {1: path, 2: {1: 0o644}, 3: writer, 4: 1, 5: 1, 6: 3, 7: 1 << 20}


def with_length(block: Message, length: int) -> Fields:
    return {1: block[1, 1], 2: block[1, 2], 3: block[1, 3], 4: length}


def addresses(block: Message) -> list[tuple[str, int]]:
    return [(Message(node)[1, 1].decode(), Message(node)[1, 4]) for node in block.all[3]]


class Transfer(Connection):
    """An operation on a located block, which the node has accepted."""

    def __init__(
        self, address: tuple[str, int], operation: int, block: Message, request: Fields
    ) -> None:
        super().__init__(*address)
        header = {1: {1: {1: block[1], 2: block[5]}, 2: "w"}}
        self.socket.sendall(struct.pack(">HB", 28, operation) + delimited({**header, **request}))
        reply = self.read_delimited()
        if reply[1]:
            raise Refusal(reply[5].decode())


def read(block: Message, node: int = 0) -> bytes:
    stream = Transfer(addresses(block)[node], 81, block, {2: 0, 3: block[1, 4]}).stream
    data = b""
    while len(data) < block[1, 4]:
        payload, header = struct.unpack(">IH", stream.read(6))
        (length,) = struct.unpack("<i", stream.read(header)[-4:])
        data += stream.read(payload - 4)[-length:]
    return data


class Pipeline(Transfer):
    def __init__(
        self,
        block: Message,
        stage: int = CREATE_STAGE,
        acknowledged: int = 0,
        sent: int = 0,
        address: tuple[str, int] | None = None,
        alone: bool = False,
    ) -> None:
        further = [] if alone else block.all[3][1:]
        request = {2: further, 4: stage, 6: acknowledged, 7: sent, 9: CRC32}
        super().__init__(address or addresses(block)[0], 80, block, request)

    def write(self, offset: int, data: bytes, last: bool = False, damage: int = 0) -> bool:
        """Sends one packet, and says whether it was acknowledged."""
        chunks = [data[at : at + 512] for at in range(0, len(data), 512)]
        sums = b"".join(struct.pack(">I", zlib.crc32(chunk) ^ damage) for chunk in chunks)
        header = struct.pack("<BqBqBBBi", 0x09, offset, 0x11, 0, 0x18, last, 0x25, len(data))
        lengths = struct.pack(">IH", 4 + len(sums) + len(data), len(header))
        try:
            self.socket.sendall(lengths + header + sums + data)
            return not any(self.read_delimited()[2])
        except (IndexError, ConnectionError):
            return False
