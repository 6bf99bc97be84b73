"""Runs the commands of docs/operating as they are printed there."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD_CONTEXT = ["Dockerfile", ".dockerignore", "docker-compose.yml", "docker-compose.secure.yml"]
PATIENCE_SECONDS = 700


def blocks(heading: str) -> list[str]:
    """The shell blocks of one section."""
    pages = (ROOT / "docs" / "operating").glob("*.md")
    sections = [text for page in pages for text in page.read_text().split("\n## ")]
    (section,) = (text for text in sections if text.startswith(heading + "\n"))
    return re.findall(r"```sh\n(.*?)```", section, re.DOTALL)


def succeeds(*command: str) -> bool:
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except FileNotFoundError:
        return False


class Shell:
    """A shell session: variables and functions last from one script to the next."""

    def __init__(self, folder: Path, variables: dict[str, str]) -> None:
        self.folder = folder
        self.variables = variables
        self.state = folder.parent / "shell-state"
        self.state.write_text("")
        if not succeeds("docker", "compose", "version"):
            self.run(
                'docker() { if [[ $1 == compose ]]; then docker-compose "${@:2}"; '
                'else command docker "$@"; fi; }'
            )

    def run(self, script: str) -> str:
        save = f"{{ declare -f; declare -p project ${{!COMPOSE_*}} ${{!RECKON_*}}; }} >{self.state}"
        inherited = {k: v for k, v in os.environ.items() if not re.match("RECKON_|COMPOSE_", k)}
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", f"project=\n. {self.state}\n{script}\n{save}"],
            cwd=self.folder,
            env={**inherited, **self.variables, "no_proxy": "127.0.0.1"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )
        assert done.returncode == 0, f"{script}\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
        return done.stdout

    def follow(self, heading: str) -> str:
        started = time.monotonic()
        printed = "".join(self.run(block) for block in blocks(heading))
        print(f"  followed {heading!r} in {time.monotonic() - started:.0f} s", flush=True)
        return printed


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def checkout(binaries: list[Path]) -> Iterator[Shell]:
    """A shell in a copy of the deployment files, under a project name of its own."""
    with tempfile.TemporaryDirectory(prefix="reckon-deploy-") as parent:
        folder = Path(parent) / "checkout"
        (folder / "deploy" / "bin").mkdir(parents=True)
        shutil.copytree(ROOT / "deploy" / "image", folder / "deploy" / "image")
        for name in BUILD_CONTEXT:
            shutil.copy(ROOT / name, folder)
        for binary in binaries:
            stripped = folder / "deploy" / "bin" / binary.name
            subprocess.run(["strip", "-o", stripped, binary], check=True)
        # The caller has built the binaries, so the manual's build step has nothing to do.
        (folder / "deploy" / "build-static").symlink_to("/bin/true")
        variables = {
            "COMPOSE_PROJECT_NAME": f"reckontest{uuid.uuid4().hex[:8]}",
            "RECKON_IMAGE_TARGET": "prebuilt",
            "RECKON_HTTP_PORT": str(free_port()),
            "RECKON_HDFS_PORT": str(free_port()),
            "RECKON_S3_PORT": str(free_port()),
        }
        yield Shell(folder, variables)
