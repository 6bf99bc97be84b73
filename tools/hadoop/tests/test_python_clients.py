"""fsspec with pandas, and HdfsCLI."""

from pathlib import Path
from typing import Any

import pandas
import pytest
import requests
from fsspec.implementations.webhdfs import WebHDFS
from hdfs import HdfsError, InsecureClient, TokenClient

from servers import Endpoint
from session import pattern

DATA = pattern(3_000_000)


@pytest.fixture(autouse=True)
def only_our_certificates(monkeypatch: pytest.MonkeyPatch) -> None:
    """The requests library prefers these variables to a session's own setting."""
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        monkeypatch.delenv(name, raising=False)


def storage_options(server: Endpoint) -> dict[str, Any]:
    if server.ca:
        return {"token": server.token, "use_https": True, "session_verify": str(server.ca)}
    return {"user": server.user}


def test_fsspec(server: Endpoint, base: str) -> None:
    fs = WebHDFS(server.host, server.port, **storage_options(server))
    fs.makedirs(base)
    with fs.open(f"{base}/100% a", "wb", block_size=1 << 20) as file:
        for start in range(0, len(DATA), 500_000):
            file.write(DATA[start : start + 500_000])
    assert fs.cat_file(f"{base}/100% a", 10, 20) == DATA[10:20]
    fs.mv(f"{base}/100% a", f"{base}/b")
    fs.cp_file(f"{base}/b", f"{base}/c")
    fs.chmod(f"{base}/c", "600")
    assert fs.cat_file(f"{base}/c") == DATA
    assert fs.ls(base) == [f"{base}/b", f"{base}/c"]
    assert fs.content_summary(base)["length"] == fs.du(base) == 2 * len(DATA)
    assert fs.ukey(f"{base}/b") == fs.ukey(f"{base}/c")
    fs.rm(base, recursive=True)
    assert not fs.exists(base)


def test_pandas(server: Endpoint, base: str) -> None:
    url, options = f"webhdfs://{server.host}:{server.port}{base}", storage_options(server)
    frame = pandas.DataFrame({"x": range(1000), "y": [n / 4 for n in range(1000)]})
    frame.to_parquet(f"{url}/t.parquet", storage_options=options)
    frame.to_csv(f"{url}/t.csv", index=False, storage_options=options)
    assert pandas.read_parquet(f"{url}/t.parquet", storage_options=options).equals(frame)
    assert pandas.read_csv(f"{url}/t.csv", storage_options=options).equals(frame)


def test_hdfscli(server: Endpoint, base: str, tmp_path: Path) -> None:
    if server.ca:
        session = requests.Session()
        session.verify = str(server.ca)
        client = TokenClient(server.http_url, server.token, session=session)
    else:
        client = InsecureClient(server.http_url, user=server.user)
    client.makedirs(base)
    client.write(f"{base}/a", DATA)
    client.write(f"{base}/a", iter([b"ta", b"il"]), append=True)
    with pytest.raises(HdfsError, match="already exists"):
        client.write(f"{base}/a", DATA)
    client.rename(f"{base}/a", f"{base}/b")
    with client.read(f"{base}/b", offset=5) as reader:
        assert reader.read() == DATA[5:] + b"tail"
    (tmp_path / "up").write_bytes(DATA)
    client.upload(base, str(tmp_path / "up"))
    client.upload(f"{base}/new", str(tmp_path / "up"))
    client.download(f"{base}/new", str(tmp_path / "down"))
    assert (tmp_path / "down").read_bytes() == DATA
    assert client.list(base) == ["b", "new", "up"]
    assert client.content(base)["fileCount"] == 3
    assert client.checksum(f"{base}/up") == client.checksum(f"{base}/new")
    client.set_permission(f"{base}/b", "600")
    assert client.status(f"{base}/b")["permission"] == "600"
    assert client.status(f"{base}/missing", strict=False) is None
    assert client.resolve("relative") == f"/user/{server.user}/relative"
    assert client.delete(base, recursive=True)
