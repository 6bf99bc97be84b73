"""The servers under test, and how Java clients prove themselves to the one with secrets."""

import subprocess
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from sdk import connect
from servers import Endpoint, reckonfs
from stores import Store, store_of


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--reckon", type=Path, help="start clusters of this binary")
    parser.addoption("--server", type=urlsplit, help="use this running server instead")


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    known = (Path(__file__).parent / "hadoop/tests/fails_on_hdfs.txt").read_text().splitlines()
    for item in items:
        if item.nodeid.partition("::")[2] in known:
            item.add_marker(pytest.mark.xfail(reason="fails on HDFS too", strict=True))


def start(config: pytest.Config, folder: Path, secure: bool) -> Iterator[Endpoint]:
    with reckonfs(config.getoption("reckon").resolve(), folder, secure, founders=1) as cluster:
        yield cluster.gateway


@pytest.fixture(scope="session")
def insecure(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Endpoint]:
    if url := pytestconfig.getoption("server"):
        yield Endpoint(url.hostname, url.port)
    else:
        yield from start(pytestconfig, tmp_path_factory.mktemp("insecure"), secure=False)


@pytest.fixture(scope="session")
def secure(
    pytestconfig: pytest.Config, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Endpoint | None]:
    if pytestconfig.getoption("server"):
        yield None
    else:
        yield from start(pytestconfig, tmp_path_factory.mktemp("secure"), secure=True)


@pytest.fixture(params=["insecure", "secure"])
def server(request: pytest.FixtureRequest) -> Endpoint:
    endpoint = request.getfixturevalue(request.param)
    return endpoint or pytest.skip("--server names no cluster with secrets")


@pytest.fixture(scope="session")
def binary(pytestconfig: pytest.Config) -> Path:
    given: Path | None = pytestconfig.getoption("reckon")
    return given.resolve() if given else pytest.skip("this test starts a cluster of its own")


@pytest.fixture
def base() -> str:
    return f"/clients-{uuid.uuid4().hex}"


@pytest.fixture
def store(server: Endpoint, binary: Path) -> Store:
    return store_of(server, binary)


@pytest.fixture
def bucket(store: Store, base: str) -> str:
    connect(store).create_bucket(Bucket=base[1:])
    return base[1:]


@dataclass(frozen=True)
class Java:
    """What a JVM needs in order to use both servers."""

    options: list[str]
    environment: dict[str, str]
    hadoop_settings: dict[str, str]


@pytest.fixture(scope="session")
def java(secure: Endpoint | None, tmp_path_factory: pytest.TempPathFactory) -> Java:
    # These JVMs are too short-lived to gain from the optimising compiler.
    options = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    if secure is None:
        return Java(options, {}, {})
    store = tmp_path_factory.mktemp("java") / "reckon.jks"
    keytool = ["keytool", "-importcert", "-noprompt", "-storetype", "jks", "-storepass", "changeit"]
    subprocess.run([*keytool, "-file", str(secure.ca), "-keystore", str(store)], check=True)
    token = secure.get("GETDELEGATIONTOKEN")["Token"]["urlString"]
    return Java(options, {"HADOOP_TOKEN": token}, {"ssl.client.truststore.location": str(store)})
