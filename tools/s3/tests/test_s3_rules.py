"""What S3's callers may do, and what becomes of requests that go wrong."""

import email.utils
import json
import os
import socket
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest
import requests
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from sdk import connect, outcome
from servers import S3_PORT, Endpoint, reckonfs
from stores import REGION, Store, await_port, store_of, wait_until


def send(store: Store, method: str, url: str, **more: Any) -> requests.Response:
    with requests.Session() as session:
        session.trust_env = False
        return session.request(method, url, verify=str(store.ca or ""), timeout=60, **more)


def signed(
    store: Store, method: str, url: str, payload: str = "UNSIGNED-PAYLOAD", **headers: str
) -> dict[str, str]:
    class Signer(S3SigV4Auth):
        def payload(self, request: AWSRequest) -> str:
            return payload

    request = AWSRequest(
        method, url, headers={name.replace("_", "-"): it for name, it in headers.items()}
    )
    Signer(Credentials(store.key, store.secret), "s3", REGION).add_auth(request)
    return dict(request.headers)


def keys(store: Store, bucket: str) -> list[str]:
    page = connect(store).list_objects_v2(Bucket=bucket, Delimiter="/")
    return [
        it.get("Key") or it["Prefix"]
        for it in page.get("Contents", []) + page.get("CommonPrefixes", [])
    ]


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_allows_one_thing_for_a_time(
    store: Store, bucket: str, version: str
) -> None:
    client = connect(store, signature_version=version)

    def url(operation: str, key: str = "a b", seconds: int = 60) -> str:
        return client.generate_presigned_url(operation, {"Bucket": bucket, "Key": key}, seconds)

    assert send(store, "PUT", url("put_object"), data=b"secret").ok
    assert send(store, "GET", url("get_object")).content == b"secret"
    assert send(store, "DELETE", url("get_object")).status_code == 403
    copy = {"x-amz-copy-source": f"{bucket}/a%20b"}
    assert send(store, "PUT", url("put_object", "other"), headers=copy).status_code == 403
    copy |= {"Authorization": "AWS x", "Date": email.utils.formatdate()}
    assert not send(store, "PUT", url("put_object", "other"), headers=copy).ok
    brief = url("get_object", seconds=1)
    wait_until("the URL expires", lambda: send(store, "GET", brief).status_code == 403)
    assert keys(store, bucket) == ["a b"]


def test_a_bucket_may_be_named_in_the_host(insecure: Endpoint, binary: Path, base: str) -> None:
    store = store_of(insecure, binary)
    connect(store).create_bucket(Bucket=base[1:])
    for host, status in [(f"{base[1:]}.localhost:9878", 200), ("rebound.example.com", 403)]:
        headers = signed(store, "PUT", f"http://{host}/k", Host=host)
        assert (
            send(store, "PUT", f"{store.url}/k", headers=headers, data=b"x").status_code == status
        )
    assert keys(store, base[1:]) == ["k"]


def test_what_is_lacking_is_refused(store: Store, bucket: str) -> None:
    client, where = connect(store), {"Bucket": bucket, "Key": "k"}
    client.put_object(Body=b"kept", **where)
    calls = [
        lambda: client.put_bucket_versioning(
            Bucket=bucket, VersioningConfiguration={"Status": "Enabled"}
        ),
        lambda: client.put_bucket_policy(Bucket=bucket, Policy="{}"),
        lambda: client.create_bucket(Bucket=f"{bucket}-2", ObjectLockEnabledForBucket=True),
        lambda: client.put_object(ObjectLockLegalHoldStatus="ON", **where),
        lambda: client.put_object(ServerSideEncryption="AES256", **where),
        lambda: client.put_object(ACL="public-read", **where),
        lambda: client.put_object(Tagging="a=b", **where),
        lambda: client.put_object(WriteOffsetBytes=4, **where),
        lambda: client.delete_object(VersionId="3", **where),
        lambda: client.rename_object(RenameSource="other", **where),
    ]
    assert [outcome(call) for call in calls] == ["501 NotImplemented"] * len(calls)
    url = f"{store.url}/{bucket}/k?futureFeature="
    assert send(store, "DELETE", url, headers=signed(store, "DELETE", url)).status_code == 501
    url = f"{store.url}/{bucket}/k?x-amz-copy-source=b%2Fk"
    assert send(store, "PUT", url, headers=signed(store, "PUT", url)).status_code == 501
    url = f"{store.url}/{bucket}?delete="
    xml = "<Delete><Object><Key>k<![CDATA[&b]]></Key></Object></Delete>"
    reply = send(store, "POST", url, headers=signed(store, "POST", url), data=xml)
    assert "MalformedXML" in reply.text and reply.headers["x-amz-request-id"] in reply.text
    assert client.get_object(**where)["Body"].read() == b"kept"


def test_a_body_in_chunks_must_be_whole(store: Store, bucket: str) -> None:
    url, crc = f"{store.url}/{bucket}/a/k", b"x-amz-checksum-crc32:NSRBwg==\r\n\r\n"
    framing = {"x_amz_trailer": "x-amz-checksum-crc32", "x_amz_decoded_content_length": "3"}
    headers = signed(store, "PUT", url, "STREAMING-UNSIGNED-PAYLOAD-TRAILER", **framing)
    for body in [
        b"3\r\nabc\r\n",
        b"2\r\nab\r\n0\r\n" + crc,
        b"3\r\nabd\r\n0\r\n" + crc,
        b"3\r\nabc\r\n0\r\n\r\n",
        b"abc",
    ]:
        assert send(store, "PUT", url, headers=headers, data=body).status_code == 400, body
    wrong = send(store, "PUT", url, headers=signed(store, "PUT", url, "0" * 64), data=b"abc")
    assert "XAmzContentSHA256Mismatch" in wrong.text
    assert keys(store, bucket) == []
    assert send(store, "PUT", url, headers=headers, data=b"3\r\nabc\r\n0\r\n" + crc).ok
    assert send(store, "GET", url, headers=signed(store, "GET", url)).content == b"abc"


def test_uploads_list_by_key_and_time(store: Store, bucket: str) -> None:
    client = connect(store)
    names = ["a-b", "a/x", "a/x", "a/y", "a0"]
    ids = [client.create_multipart_upload(Bucket=bucket, Key=key)["UploadId"] for key in names]
    pages = client.get_paginator("list_multipart_uploads").paginate(Bucket=bucket, MaxUploads=2)
    assert [it["UploadId"] for page in pages for it in page["Uploads"]] == ids
    page = client.list_multipart_uploads(Bucket=bucket, Delimiter="/")
    assert ([it["Key"] for it in page["Uploads"]], page["CommonPrefixes"]) == (
        ["a-b", "a0"],
        [{"Prefix": "a/"}],
    )
    client.delete_bucket(Bucket=bucket)
    client.create_bucket(Bucket=bucket)
    assert "Uploads" not in client.list_multipart_uploads(Bucket=bucket)


def test_rights_quotas_and_other_protocols(binary: Path, tmp_path: Path) -> None:
    settings = ["--audit-log=changes", "--block-size=1MiB", "--writer-lease=2s"]
    with reckonfs(binary, tmp_path, secure=True, founders=1, settings=settings) as cluster:
        reckon, store = cluster.reckon, store_of(cluster.gateway, binary, "ann")
        ann, bob = connect(store), connect(store_of(cluster.gateway, binary, "bob"))
        reckon("mkdir", "-p", "/user/ann")
        reckon("chown", "ann", "/user/ann")
        reckon("setfacl", "-m", "default:user:bob:---", "/user/ann")
        reckon("quota", "--space=9MiB", "/user/ann")
        where, large = {"Bucket": "user", "Key": "ann/a/k"}, os.urandom(400_000)
        etag = ann.put_object(Body=large, **where)["ETag"]
        for refused in [
            lambda: ann.create_bucket(Bucket="mine"),
            lambda: bob.get_object(**where),
            lambda: bob.put_object(Bucket="user", Key="ann/b/k", Body=large),
            lambda: bob.create_multipart_upload(Bucket="user", Key="ann/b/k"),
            lambda: bob.delete_object(**where),
            lambda: bob.list_objects_v2(Bucket="user"),
        ]:
            assert outcome(refused) == "403 AccessDenied"
        assert outcome(lambda: ann.put_object(Body=large * 10, **where)) == "403 QuotaExceeded"

        # A put that is cut off, by its client and then by its gateway's death.
        plain = replace(store, url=store.url.replace("https", "http"))
        url = f"{plain.url}/user/ann/a/k"
        headers = signed(plain, "PUT", url, Host="gateway", Content_Length="999999")
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"PUT /user/ann/a/k HTTP/1.1\r\n{lines}\r\n"

        def space() -> int:
            return int(
                cluster.gateway.get("GETQUOTAUSAGE", "/user/ann")["QuotaUsage"]["spaceConsumed"]
            )

        for cut in [lambda: None, cluster.gateways[0].restart]:
            with socket.create_connection((cluster.gateway.host, S3_PORT)) as connection:
                connection.sendall(head.encode() + large)
                wait_until("the upload takes space", lambda: space() > 3 * len(large))
                cut()
            await_port(cluster.gateway.host, S3_PORT)
            wait_until("its space is back", lambda: space() == 3 * len(large))
        assert ann.get_object(IfMatch=etag, **where)["Body"].read() == large

        reckon("truncate", "5", "/user/ann/a/k")
        changed = ann.get_object(**where)
        assert (changed["Body"].read(), changed["ETag"] != etag) == (large[:5], True)
        reckon("rm", "/user/ann/a/k")
        assert "CommonPrefixes" not in ann.list_objects_v2(
            Bucket="user", Prefix="ann/", Delimiter="/"
        )
        ann.put_object(Bucket="user", Key="ann/a")

        for stranger, code in [
            (replace(store, secret="ann"), "SignatureDoesNotMatch"),
            (replace(store, key="ann"), "InvalidAccessKeyId"),
        ]:
            assert outcome(connect(stranger).list_buckets) == f"403 {code}"
        secrets = f"--secrets={tmp_path}/secrets"
        subprocess.run([binary, "token", "revoke", store.key, secrets], check=True)
        wait_until(
            "the key is refused", lambda: outcome(ann.list_buckets) == "403 InvalidAccessKeyId"
        )

        def is_audited() -> bool:
            assert send(store, "GET", store.url).status_code == 403
            lines = [json.loads(line) for line in reckon("admin", "audit").splitlines()]
            calls = {(it.get("user"), it["call"], it.get("path")) for it in lines}
            return ("ann", "put", "/user/ann/a/k") in calls and any(
                "s3" in json.dumps(it) for it in lines
            )

        wait_until("the audit log has the put and the stranger", is_audited)
