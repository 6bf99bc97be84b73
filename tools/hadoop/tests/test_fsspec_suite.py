"""fsspec's own packaged test suite, on its WebHDFS file system."""

import posixpath
from collections.abc import Callable

import pytest
from fsspec.implementations.webhdfs import WebHDFS
from fsspec.tests import abstract

from servers import Endpoint


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, insecure: Endpoint) -> WebHDFS:
        fs = WebHDFS(insecure.host, insecure.port, user=insecure.user)
        # Searching the environment for proxies costs more than the request itself.
        fs.session.trust_env = False
        return fs

    @pytest.fixture
    def fs_path(self, fs: WebHDFS, base: str) -> str:
        fs.mkdir(base)
        return base

    @pytest.fixture
    def fs_join(self) -> Callable[..., str]:
        return posixpath.join


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass
