"""The WebHDFS session that conformance cases talk through, which records every reply."""

import hashlib
import http.client
import json
import re
import time
from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import SplitResult, quote, urlencode, urlsplit

SUPERUSER = "hdfs"
PREFIX = "/webhdfs/v1"
STATUS_FIELDS = ("type", "length", "pathSuffix", "permission", "owner")
SUMMARY_FIELDS = ("directoryCount", "fileCount", "length")
LOOPBACK = ("127.0.0.1", "localhost")
TIMEOUT_SECONDS = 30
MAX_TREE_ENTRIES = 2000

Reply = dict[str, Any]
Step = list[Any]
Exchange = tuple[int, str | None, bytes]
Case = Callable[["Session"], None]

DISPUTED: dict[Case, str] = {}


class Raw(str):
    """A path that is sent exactly as written, without percent-encoding."""


def disputed(reason: str) -> Callable[[Case], Case]:
    """Marks a case that "check" skips: its recorded answer is a bug or a mere quirk."""

    def mark(case: Case) -> Case:
        DISPUTED[case] = reason
        return case

    return mark


def pattern(size: int) -> bytes:
    """Returns the same `size` non-repeating bytes on every run."""
    return hashlib.shake_128(b"webhdfs").digest(size)


def describe(data: bytes) -> str:
    if len(data) <= 64 and re.fullmatch(rb"[ -~]*", data):
        return data.decode()
    return f"{len(data)} bytes, sha256 {hashlib.sha256(data).hexdigest()[:16]}"


def normalise(status: int, body: bytes, also: Sequence[str] = ()) -> Reply:
    """Reduces a reply to the parts on which every server should agree."""
    reply: Reply = {"status": status}
    if not body:
        return reply
    try:
        ((kind, value),) = json.loads(body).items()

        def pick(entry: Reply, fields: Sequence[str] = STATUS_FIELDS) -> Reply:
            return {field: entry.get(field) for field in (*fields, *also)}

        if kind == "RemoteException":
            kind, value = "exception", value["exception"]
        elif kind == "FileStatus":
            value = pick(value)
        elif kind == "FileStatuses":
            value = [pick(entry) for entry in value["FileStatus"]]
        elif kind == "ContentSummary":
            value = pick(value, SUMMARY_FIELDS)
        elif kind == "XAttrs":
            value = sorted([entry["name"], entry.get("value")] for entry in value)
        elif kind == "XAttrNames":
            value = sorted(json.loads(value))
        elif kind == "FileChecksum":
            value = sorted(value)
    except (ValueError, KeyError, TypeError, AttributeError):
        kind, value = "body", "not a WebHDFS reply"
    return {**reply, kind: value}


class Session:
    """What a case talks through. Relative paths lie in the case's own directory."""

    def __init__(self, server: SplitResult, base: str) -> None:
        self.server = server
        self.base = base
        self.steps: list[Step] = []

    def path(self, path: str) -> str:
        if path.startswith("/"):
            return path
        return f"{self.base}/{path}" if path else self.base

    def note(self, what: str, value: object) -> None:
        """Adds an observation to the case's answer."""
        self.steps.append([what.replace(self.base, "$BASE"), value])

    def exchange(
        self, method: str, url: SplitResult, target: str, data: bytes | None = None
    ) -> Exchange:
        connection = http.client.HTTPConnection(url.netloc, timeout=TIMEOUT_SECONDS)
        try:
            headers = {} if data is None else {"Content-Type": "application/octet-stream"}
            connection.request(method, target, data, headers)
            response = connection.getresponse()
            return response.status, response.getheader("Location"), response.read()
        finally:
            connection.close()

    def first_step(
        self, method: str, op: str | None, path: str, user: str | None = SUPERUSER, **params: Any
    ) -> Exchange:
        """Sends one request, unrecorded, and returns (status, location, body)."""
        full = self.path(path)
        query = {"op": op, "user.name": user, **params}
        query = {
            k: str(v).lower() if isinstance(v, bool) else v
            for k, v in query.items()
            if v is not None
        }
        target = PREFIX + (full if isinstance(path, Raw) else quote(full))
        target += "?" + urlencode(query, doseq=True, quote_via=quote)
        return self.exchange(method, self.server, target)

    def second_step(self, method: str, location: str | None, data: bytes | None = None) -> Exchange:
        """Follows a redirect, unrecorded, provided that it stays on the server's host."""
        url = urlsplit(location or "")
        if url.hostname not in (self.server.hostname, *LOOPBACK):
            raise http.client.HTTPException(f"will not follow a redirect to {location!r}")
        return self.exchange(method, url, f"{url.path}?{url.query}", data)

    def send(
        self, method: str, op: str | None, path: str, data: bytes | None = None, **params: Any
    ) -> tuple[int, bytes]:
        """Makes a whole call, unrecorded, and returns (status, body)."""
        status, location, body = self.first_step(method, op, path, **params)
        if status == 307:
            status, _, body = self.second_step(method, location, data)
        return status, body

    def call(
        self,
        method: str,
        op: str | None,
        path: str,
        data: bytes | None = None,
        also: Sequence[str] = (),
        any_exception: bool = False,
        **params: Any,
    ) -> Reply:
        """Makes a whole call and records the reply.

        `also` names extra fields to keep. `any_exception` leaves out the exception's
        class, for errors that Hadoop versions name differently.
        """
        status, body = self.send(method, op, path, data, **params)
        if status == 200 and str(op).upper() == "OPEN":
            reply = {"status": status, "content": describe(body)}
        else:
            reply = normalise(status, body, also)
        if any_exception and "exception" in reply:
            reply["exception"] = "(any)"
        words = [method, str(op), path or "."]
        words += [f"{key}={value}" for key, value in params.items() if value is not None]
        self.note(" ".join(words), reply)
        return reply

    def get(self, op: str | None, path: str, **params: Any) -> Reply:
        return self.call("GET", op, path, **params)

    def put(self, op: str, path: str, **params: Any) -> Reply:
        return self.call("PUT", op, path, **params)

    def mkdirs(self, path: str, **params: Any) -> Reply:
        return self.put("MKDIRS", path, **params)

    def create(self, path: str, data: bytes = b"", permission: str = "644", **params: Any) -> Reply:
        # The mode is explicit because the default is 755 in Hadoop 2.7 and 644 later.
        return self.put("CREATE", path, data=data, permission=permission, **params)

    def file(self, path: str, data: bytes, **params: Any) -> None:
        """Makes the parents first, so that their mode does not depend on CREATE."""
        self.mkdirs(path.rpartition("/")[0], **params)
        self.create(path, data, **params)

    def append(self, path: str, data: bytes, **params: Any) -> Reply:
        return self.call("POST", "APPEND", path, data, **params)

    def open(self, path: str, **params: Any) -> Reply:
        return self.get("OPEN", path, **params)

    def stat(self, path: str, **params: Any) -> Reply:
        return self.get("GETFILESTATUS", path, **params)

    def listing(self, path: str, **params: Any) -> Reply:
        return self.get("LISTSTATUS", path, **params)

    def summary(self, path: str, **params: Any) -> Reply:
        return self.get("GETCONTENTSUMMARY", path, **params)

    def rename(self, path: str, destination: str, **params: Any) -> Reply:
        return self.put("RENAME", path, destination=self.path(destination), **params)

    def delete(self, path: str, **params: Any) -> Reply:
        return self.call("DELETE", "DELETE", path, **params)

    def concat(self, path: str, *sources: str, **params: Any) -> Reply:
        joined = ",".join(map(self.path, sources))
        return self.call("POST", "CONCAT", path, sources=joined, **params)

    def truncate(self, path: str, length: int, **params: Any) -> None:
        """Truncates and waits: "false" only means that the server has yet to finish."""
        for _ in range(TIMEOUT_SECONDS * 4):
            reply = normalise(*self.send("POST", "TRUNCATE", path, newlength=length, **params))
            if reply.get("boolean") is not False:
                break
            time.sleep(0.25)
        self.note(f"POST TRUNCATE {path} newlength={length} {params or ''}".strip(), reply)

    def chmod(self, path: str, permission: str, **params: Any) -> Reply:
        return self.put("SETPERMISSION", path, permission=permission, **params)

    def chown(self, path: str, **params: Any) -> Reply:
        return self.put("SETOWNER", path, **params)

    def xattr(
        self,
        op: str,
        path: str,
        name: str | Sequence[str] | None = None,
        value: str | None = None,
        **params: Any,
    ) -> Reply:
        method = "GET" if op in ("GETXATTRS", "LISTXATTRS") else "PUT"
        params = {"xattr.name": name, "xattr.value": value, **params}
        return self.call(method, op, path, **params)

    def tree(self) -> list[str]:
        """Describes everything in the case's directory, a line per entry."""
        lines: list[str] = []
        pending = [""]
        while pending and len(lines) < MAX_TREE_ENTRIES:
            directory = pending.pop(0)
            listing = normalise(*self.send("GET", "LISTSTATUS", directory))
            if "FileStatuses" not in listing:
                lines.append(f"{directory or '.'} cannot be listed: {listing}")
            for entry in listing.get("FileStatuses", ()):
                path = f"{directory}/{entry['pathSuffix']}".lstrip("/")
                line = f"{path} {entry['type']} {entry['permission']} {entry['owner']}"
                if entry["type"] == "DIRECTORY":
                    pending.append(path)
                else:
                    status, body = self.send("GET", "OPEN", path)
                    content = repr(describe(body)) if status == 200 else f"HTTP {status}"
                    line += f" {entry['length']} {content}"
                lines.append(line)
        return lines
