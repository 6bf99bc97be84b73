"""A table of S3 requests. Run by itself, it records MinIO's answers."""

import base64
import hashlib
import json
import tempfile
import uuid
import zlib
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sdk import connect, outcome
from stores import minio

RECORDED = Path(__file__).with_name("minio_answers.json")
PART = b"p" * (5 << 20)
PAST, FUTURE = datetime(2001, 1, 1, tzinfo=UTC), datetime(2099, 1, 1, tzinfo=UTC)
OBJECT = "ETag ContentLength ContentRange ContentType ContentEncoding CacheControl Metadata Body"
LISTING = "Contents CommonPrefixes IsTruncated KeyCount"


def encoded(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


def brief(value: Any) -> Any:
    """Without times and ids, which differ from run to run."""
    if isinstance(value, list):
        return [brief(item) for item in value]
    if hasattr(value, "read"):
        body = value.read()
        return body.decode() if len(body) < 40 else hashlib.md5(body).hexdigest()
    if isinstance(value, dict) and "Code" in value:
        return f"{value['Key']} {value['Code']}"
    if isinstance(value, dict):
        names = ("Key", "Prefix", "PartNumber", "ETag")
        return next((value[name] for name in names if name in value), value)
    return value


class Table:
    """A fresh bucket, and the answers so far."""

    def __init__(self, client: Any, answers: dict[str, Any]) -> None:
        self.client, self.answers = client, answers
        self.bucket = f"cases-{uuid.uuid4().hex}"
        client.create_bucket(Bucket=self.bucket)

    def call(self, operation: str, **arguments: Any) -> Any:
        return getattr(self.client, operation)(**{"Bucket": self.bucket, **arguments})

    def ask(self, name: str, operation: str, fields: str = "", **arguments: Any) -> None:
        def answer() -> str:
            reply = self.call(operation, **arguments)
            shown = {field: brief(reply[field]) for field in fields.split() if field in reply}
            text = json.dumps(shown, ensure_ascii=False, sort_keys=True)
            return f"{reply['ResponseMetadata']['HTTPStatusCode']} {text}".removesuffix(" {}")

        assert name not in self.answers, name
        self.answers[name] = outcome(answer)

    def fill(self, *keys: str) -> None:
        for key in keys:
            self.call("put_object", Key=key, Body=b"" if key.endswith("/") else b"0123456789")


def buckets(table: Table) -> None:
    ask, missing = table.ask, {"Bucket": "no-such-bucket"}
    ask("create a bucket again", "create_bucket")
    for name in ["ab", "Upper", "a_b", "a..b", "a-.b", "192.168.5.4", "x" * 64]:
        ask(f"create the bucket {name[:12]}", "create_bucket", Bucket=name)
    ask("head a bucket", "head_bucket")
    ask("location", "get_bucket_location", "LocationConstraint")
    ask("state of versioning", "get_bucket_versioning", "Status")
    for operation in ["head_bucket", "delete_bucket", "list_objects_v2", "list_multipart_uploads"]:
        ask(f"{operation} with no bucket", operation, **missing)
    for operation in ["get_object", "put_object", "delete_object", "create_multipart_upload"]:
        ask(f"{operation} with no bucket", operation, Key="a/k", **missing)
    table.fill("a/b/c")
    ask("delete a full bucket", "delete_bucket")
    table.call("delete_object", Key="a/b/c")
    ask("delete an emptied bucket", "delete_bucket")


def objects(table: Table) -> None:
    ask = table.ask
    headers = {"ContentType": "text/x", "CacheControl": "no-cache", "ContentEncoding": "gzip"}
    ask("put", "put_object", "ETag", Key="k", Body=b"0123456789", Metadata={"a": "b c"}, **headers)
    ask("get", "get_object", OBJECT, Key="k")
    ask("head", "head_object", OBJECT, Key="k")
    ask("get as another type", "get_object", "ContentType", Key="k", ResponseContentType="a/b")
    ask(
        "attributes",
        "get_object_attributes",
        "ObjectSize",
        Key="k",
        ObjectAttributes=["ObjectSize"],
    )
    ask("tags", "get_object_tagging", "TagSet", Key="k")
    for span in ["2-4", "7-", "-3", "-30", "5-99", "10-", "-0", "4-2", "0-1,4-5"]:
        ask(f"get bytes {span}", "get_object", "ContentRange Body", Key="k", Range=f"bytes={span}")
    ask("head bytes 2-4", "head_object", "ContentLength", Key="k", Range="bytes=2-4")
    ask("put no bytes", "put_object", "ETag", Key="empty")
    ask("get no bytes", "get_object", OBJECT, Key="empty")
    ask("get a range of no bytes", "get_object", Key="empty", Range="bytes=0-5")
    for operation in ["get_object", "head_object", "delete_object"]:
        ask(f"{operation} with no key", operation, Key="no/key")
        ask(f"{operation} below an object", operation, Key="k/below")
    ask("put too much metadata", "put_object", Key="m", Metadata={"a": "x" * 2100})
    table.fill("k")
    ask("a put drops the metadata", "head_object", OBJECT, Key="k")
    for key in ["a b+c%20&=?#", "é/日本", "x" * 255, "/".join(["y" * 200] * 5), "tab\tx", "a\\b"]:
        table.fill(key)
        ask(f"get the key {key[:12]!r}", "get_object", "Body", Key=key)
    for key in ["a//b", "a/../b", ".", "x" * 256, "z/" * 512 + "z"]:
        ask(f"put the key {key[:12]!r}", "put_object", Key=key)
    table.fill("d/x")
    ask("put a key beside its prefix", "put_object", Key="d")
    ask("put a key below an object", "put_object", Key="k/below")
    ask("put bytes as a directory", "put_object", Key="dir/", Body=b"x")
    keys = [{"Key": key} for key in ["empty", "never", "d/x"]]
    ask("delete several", "delete_objects", "Deleted Errors", Delete={"Objects": keys})
    ask("delete quietly", "delete_objects", "Deleted", Delete={"Objects": keys, "Quiet": True})


def conditions(table: Table) -> None:
    ask, other = table.ask, '"' + "0" * 32 + '"'
    etag = table.call("put_object", Key="k", Body=b"one")["ETag"]
    asked: dict[str, dict[str, Any]] = {
        "same ETag": {"IfMatch": etag},
        "other ETag": {"IfMatch": other},
        "not same ETag": {"IfNoneMatch": etag},
        "not other ETag": {"IfNoneMatch": other},
        "changed since past": {"IfModifiedSince": PAST},
        "changed since future": {"IfModifiedSince": FUTURE},
        "unchanged since past": {"IfUnmodifiedSince": PAST},
        "unchanged since future": {"IfUnmodifiedSince": FUTURE},
        "same ETag and unchanged since past": {"IfMatch": etag, "IfUnmodifiedSince": PAST},
    }
    for name, condition in asked.items():
        ask(f"get if {name}", "get_object", "Body", Key="k", **condition)
        source = {f"CopySource{field}": value for field, value in condition.items()}
        ask(f"copy if {name}", "copy_object", Key="c", CopySource=f"{table.bucket}/k", **source)
    ask("put if absent, present", "put_object", Key="k", IfNoneMatch="*")
    ask("put if absent, absent", "put_object", Key="new/k", IfNoneMatch="*")
    ask("put if other ETag", "put_object", Key="k", IfMatch=other)
    ask("put if same ETag", "put_object", "ETag", Key="k", Body=PART, IfMatch=etag)
    ask("put if former ETag", "put_object", Key="k", Body=PART, IfMatch=etag)
    ask("put if ETag, absent", "put_object", Key="none/k", IfMatch=etag)
    ask("delete if other ETag", "delete_object", Key="k", IfMatch=other)


def checksums(table: Table) -> None:
    ask, body, fields = table.ask, b"checked", "ChecksumCRC32 ChecksumSHA1 ChecksumSHA256"
    for algorithm in ["CRC32", "SHA1", "SHA256"]:
        ask(
            f"put with {algorithm}",
            "put_object",
            fields,
            Key="k",
            Body=body,
            ChecksumAlgorithm=algorithm,
        )
        ask(
            f"get with {algorithm}", "get_object", fields + " Body", Key="k", ChecksumMode="ENABLED"
        )
    ask(
        "right MD5",
        "put_object",
        Key="k",
        Body=body,
        ContentMD5=encoded(hashlib.md5(body).digest()),
    )
    for name, sent in {
        "wrong MD5": {"ContentMD5": encoded(bytes(16))},
        "malformed MD5": {"ContentMD5": "YQ=="},
        "wrong CRC32": {"ChecksumCRC32": encoded(bytes(4))},
    }.items():
        ask(name, "put_object", Key="bad/k", Body=PART, **sent)
    ask("failed puts leave nothing", "list_objects_v2", LISTING, Delimiter="/")


def copies(table: Table) -> None:
    ask, source = table.ask, {"CopySource": {"Bucket": table.bucket, "Key": "a b?/k"}}
    table.call("put_object", Key="a b?/k", Body=b"copied", Metadata={"a": "1"}, ContentType="a/b")
    new: dict[str, Any] = {"Metadata": {"b": "2"}, "ContentType": "c/d", **source}
    for directive in ["COPY", "REPLACE"]:
        ask(
            f"{directive} metadata",
            "copy_object",
            "CopyObjectResult",
            Key="c",
            MetadataDirective=directive,
            **new,
        )
        ask(f"get after {directive}", "get_object", OBJECT, Key="c")
        ask(
            f"{directive} to itself",
            "copy_object",
            Key="a b?/k",
            MetadataDirective=directive,
            **new,
        )
    ask("copy from no key", "copy_object", Key="c", CopySource=f"{table.bucket}/none")
    ask("copy from no bucket", "copy_object", Key="c", CopySource="no-such-bucket/k")


def listings(table: Table) -> None:
    table.fill("a0", "a/x", "a-b", "a/y/z", "a.c/q", "b", "m/", "m/k", "n/", "o p+é")
    asked: list[dict[str, Any]] = [{}, {"MaxKeys": 3}, {"MaxKeys": 0}, {"MaxKeys": -1}]
    asked += [{"Delimiter": it} for it in ["/", "-", "a", "/y"]]
    asked += [{"Delimiter": "/", "MaxKeys": it} for it in [3, 8]]
    for prefix in ["a", "a/", "a/y", "a0", "m/", "n/", "none", "b/", "a//"]:
        asked += [{"Prefix": prefix}, {"Prefix": prefix, "Delimiter": "/"}]
    asked += [{"StartAfter": it} for it in ["a", "a-b", "a/", "a/x", "a/y", "m/", "zz"]]
    asked += [{"StartAfter": it, "Delimiter": "/"} for it in ["a", "a/", "a/x"]]
    for arguments in asked:
        table.ask(f"list {arguments}", "list_objects_v2", LISTING, **arguments)
    table.ask("list by marker", "list_objects", LISTING, Marker="a-b", MaxKeys=2, Delimiter="/")
    table.ask("list versions", "list_object_versions", "Versions", Prefix="a/")
    table.ask("list from a wrong token", "list_objects_v2", ContinuationToken="!")
    for operation in ["list_objects", "list_objects_v2"]:
        for delimiter in ["", "/"]:
            paginator = table.client.get_paginator(operation)
            pages = paginator.paginate(Bucket=table.bucket, Delimiter=delimiter, MaxKeys=2)
            found = [brief(it.get("Contents", []) + it.get("CommonPrefixes", [])) for it in pages]
            table.answers[f"pages of {operation} by {delimiter!r}"] = str(found)
    for key in ["a", "a/", "n", "n/"]:
        table.ask(f"head the directory {key}", "head_object", "ContentLength ETag", Key=key)
    for key in ["a/y/z", "a.c/q", "m/", "n", "a/"]:
        table.call("delete_object", Key=key)
    table.ask("list after deletes", "list_objects_v2", LISTING)
    table.call("delete_object", Key="m/k")
    table.ask("prefixes after deletes", "list_objects_v2", LISTING, Delimiter="/")


def begin(table: Table, key: str, *bodies: bytes, **more: Any) -> tuple[dict[str, str], list[Any]]:
    upload = {
        "Key": key,
        "UploadId": table.call("create_multipart_upload", Key=key, **more)["UploadId"],
    }
    parts = []
    for number, body in enumerate(bodies, 1):
        reply = table.call("upload_part", PartNumber=number, Body=body, **upload)
        sums = {"ChecksumCRC32": reply["ChecksumCRC32"]} if "ChecksumAlgorithm" in more else {}
        parts.append({"PartNumber": number, "ETag": reply["ETag"], **sums})
    return upload, parts


def uploads(table: Table) -> None:
    ask = table.ask

    def complete(name: str, upload: dict[str, str], parts: list[Any], **more: Any) -> None:
        arguments = {"MultipartUpload": {"Parts": parts}, **upload, **more}
        ask(f"complete {name}", "complete_multipart_upload", "ETag ChecksumCRC32", **arguments)

    upload, parts = begin(
        table, "u/k", PART, b"unused", b"end", Metadata={"a": "1"}, ContentType="a/b"
    )
    ask("list parts", "list_parts", "Parts IsTruncated", **upload)
    ask(
        "list some parts",
        "list_parts",
        "Parts IsTruncated",
        PartNumberMarker=1,
        MaxParts=1,
        **upload,
    )
    ask("an upload is no object", "list_objects_v2", LISTING, Delimiter="/")
    ask("list the uploads of a key", "list_multipart_uploads", "Uploads", Prefix="u/k")
    ask("list uploads by prefix", "list_multipart_uploads", "Uploads", Prefix="u/")
    ask("part 10001", "upload_part", PartNumber=10001, **upload)
    ask("a part for another key", "upload_part", PartNumber=1, **{**upload, "Key": "other"})
    complete("with no parts", upload, [])
    complete("with a small part", upload, parts)
    complete("out of order", upload, [parts[2], parts[0]])
    complete("with a wrong ETag", upload, [{**parts[0], "ETag": parts[1]["ETag"]}])
    complete("with a missing part", upload, [{**parts[0], "PartNumber": 9}])
    complete("with a gap", upload, parts[::2])
    complete("again", upload, parts[::2])
    ask("get what was completed", "get_object", OBJECT, Key="u/k")
    ask("get across parts", "get_object", "Body", Key="u/k", Range="bytes=-5")
    for number in [2, 3]:
        ask(
            f"get part {number}",
            "get_object",
            "Body ContentRange PartsCount",
            Key="u/k",
            PartNumber=number,
        )

    upload, parts = begin(table, "u/k", b"new")
    complete("if absent, present", upload, parts, IfNoneMatch="*")
    ask("abort", "abort_multipart_upload", **upload)
    ask("abort again", "abort_multipart_upload", **upload)
    ask("a part after an abort", "upload_part", PartNumber=1, **upload)
    complete("after an abort", upload, parts)

    upload, _ = begin(table, "copy", b"replaced")
    source = {"CopySource": f"{table.bucket}/u/k", "PartNumber": 1, **upload}
    for span in ["0-99999999", "5-", "5242878-5242881"]:
        ask(
            f"copy part {span}",
            "upload_part_copy",
            "CopyPartResult",
            CopySourceRange=f"bytes={span}",
            **source,
        )
    complete("a copy", upload, [{"PartNumber": 1, "ETag": hashlib.md5(b"ppen").hexdigest()}])

    complete("a composite CRC", *begin(table, "sum", PART, b"end", ChecksumAlgorithm="CRC32"))
    whole = begin(table, "sum", PART, b"end", ChecksumAlgorithm="CRC32", ChecksumType="FULL_OBJECT")
    for name, crc in [("a wrong", 0), ("a whole", zlib.crc32(PART + b"end"))]:
        complete(
            f"{name} CRC",
            *whole,
            ChecksumCRC32=encoded(crc.to_bytes(4)),
            ChecksumType="FULL_OBJECT",
        )


def answers(client: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    groups: list[Callable[[Table], None]]
    groups = [buckets, objects, conditions, checksums, copies, listings, uploads]
    for group in groups:
        group(Table(client, found))
    return found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, minio(Path(folder)) as store:
        text = json.dumps(answers(connect(store)), indent=0, ensure_ascii=False)
    RECORDED.write_text(text + "\n")
