"""Installs programs from conda-forge, each once: `programs.py PACKAGE...`."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

VERSIONS = {
    "awscli": "2.36.47",
    "garage": "2.2.0",
    "minio-server": "2025.01.20.14.49.07",
    "s5cmd": "2.3.0",
    "seaweedfs": "4.18",
}
CACHE = Path(os.getenv("XDG_CACHE_HOME", Path.home() / ".cache")) / "reckonfs"


def program(package: str, name: str) -> str:
    prefix = CACHE / f"{package}-{VERSIONS[package]}"
    if not (prefix / "installed").exists():
        if not shutil.which("micromamba"):
            sys.exit(f"{package} comes from conda-forge; install micromamba first")
        create = ["micromamba", "create", "--quiet", "--yes", "--channel", "conda-forge"]
        subprocess.run(
            [*create, f"--prefix={prefix}", f"{package}={VERSIONS[package]}"], check=True
        )
        (prefix / "installed").touch()
    return str(prefix / "bin" / name)


if __name__ == "__main__":
    for wanted in sys.argv[1:]:
        program(wanted, "")
