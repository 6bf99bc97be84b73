#!/usr/bin/env python3
"""Brings up the real Compose files, breaks the cluster, and checks that no byte is lost."""

import argparse
import json
import random
import re
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from manual import ROOT, Shell, blocks, checkout, succeeds

SERVERS = ["meta1", "meta2", "meta3", "datanode1", "datanode2", "datanode3", "datanode4", "gateway"]
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.5)


class Cluster:
    """The Compose cluster, and the files that it has acknowledged."""

    def __init__(self, shell: Shell) -> None:
        self.shell = shell
        self.project = shell.variables["COMPOSE_PROJECT_NAME"]
        self.files: dict[str, bytes] = {}

    def url(self, path: str, op: str) -> str:
        base = f"http://127.0.0.1:{self.shell.variables['RECKON_HTTP_PORT']}/webhdfs/v1"
        return f"{base}{urllib.parse.quote(path)}?op={op}&user.name=reckon"

    def store_tree(self, top: str) -> None:
        generator = random.Random(top)
        for index, size in enumerate([0, 1, 4096, 70_000, 3_000_000] * 3):
            path, content = f"{top}/d{index % 4}/é +%{index}", generator.randbytes(size)
            try:
                DIRECT.open(urllib.request.Request(self.url(path, "CREATE"), method="PUT"))
                raise AssertionError("CREATE did not redirect")
            except urllib.error.HTTPError as redirect:
                assert redirect.code == 307, redirect.read()
                upload = urllib.request.Request(redirect.headers["Location"], content, method="PUT")
            assert DIRECT.open(upload, timeout=120).status == 201
            self.files[path] = content

    def check_files(self) -> None:
        for path, content in self.files.items():
            assert DIRECT.open(self.url(path, "OPEN"), timeout=120).read() == content, path

    def container(self, service: str) -> str:
        labels = f"project={self.project}", f"service={service}", "oneoff=False"
        filters = " ".join(f"-f label=com.docker.compose.{label}" for label in labels)
        return self.shell.run(f"docker ps -aq {filters}").strip()

    def inspect(self, service: str, template: str) -> str:
        return self.shell.run(f"docker inspect -f '{template}' {self.container(service)}").strip()

    def address(self, service: str) -> str:
        return self.inspect(service, "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}")

    def is_healthy(self, service: str) -> bool:
        return self.inspect(service, "{{.State.Health.Status}}") == "healthy"


def tolerating_a_stuck_network(shell: Shell, script: str) -> None:
    """Docker 20.10 can miscount containers that leave a network at the same moment, and then
    keeps the empty network until the engine restarts (moby/moby#43286). `up` uses it again."""
    try:
        shell.run(script)
    except AssertionError as failure:
        stuck = re.search(r"network (\S+) id \w+ has active endpoints", str(failure))
        if not stuck or shell.run(f"docker ps -aq -f network={stuck[1]}"):
            raise
        print(f"  Docker would not remove the empty network {stuck[1]}", flush=True)


def remove_project(shell: Shell) -> None:
    """Not by `down`, which leaves volumes and images behind if the network is stuck."""
    project = shell.variables["COMPOSE_PROJECT_NAME"]
    ours = f"-f label=com.docker.compose.project={project}"
    tolerating_a_stuck_network(
        shell,
        f"docker ps -aq {ours} | xargs -r -n1 docker rm -f -v\n"
        f"docker volume ls -q -f name=^{project}_ | xargs -r docker volume rm\n"
        f"docker images --format '{{{{.Repository}}}}' '{project}*' | xargs -r docker rmi\n"
        f"docker network ls -q {ours} | xargs -r docker network rm",
    )


@contextmanager
def compose_cluster(binaries: list[Path]) -> Iterator[Cluster]:
    with checkout(binaries) as shell:
        try:
            assert shell.follow("Run the Compose cluster").endswith("hello\n")
            yield Cluster(shell)
        except BaseException:
            print(shell.run("docker compose logs --no-color --tail 25"), file=sys.stderr)
            raise
        finally:
            remove_project(shell)


def check_containers(cluster: Cluster) -> None:
    for service in SERVERS:
        wait_until(f"{service} is healthy", partial(cluster.is_healthy, service))
        assert cluster.inspect(service, "{{.Config.User}}") == "7400:7400"
        published = cluster.shell.run(f"docker port {cluster.container(service)}")
        assert bool(published) == (service == "gateway"), published
        assert all("-> 127.0.0.1:" in line for line in published.splitlines()), published


def check_hdfs(cluster: Cluster) -> None:
    """Debian's Go client, on the host, reaches the published port and no datanode."""
    hdfs = 'HADOOP_USER_NAME=reckon HADOOP_NAMENODE="127.0.0.1:$RECKON_HDFS_PORT" hdfs'
    cluster.shell.run(f"seq 500000 > numbers; {hdfs} put numbers /numbers")
    cluster.shell.run(f"{hdfs} cat /numbers | cmp - numbers")


def check_s3(cluster: Cluster) -> None:
    s3 = "AWS_EC2_METADATA_DISABLED=true AWS_CA_BUNDLE= rclone --config= --s3-provider=Other"
    s3 += ' --s3-endpoint="http://127.0.0.1:$RECKON_S3_PORT"'
    s3 += " --s3-access-key-id=reckon --s3-secret-access-key=reckon"
    cluster.shell.run(
        f"{s3} copy numbers :s3:bucket && {s3} cat :s3:bucket/numbers | cmp - numbers"
    )
    cluster.files["/numbers"] = (cluster.shell.folder / "numbers").read_bytes()


def check_metrics(cluster: Cluster) -> None:
    """promtool accepts each kind of server's page, and the alert rules name metrics that exist."""
    pages = ""
    for service in "meta1", "datanode1", "gateway":
        page = DIRECT.open(f"http://{cluster.address(service)}:7401/metrics").read().decode()
        subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)
        pages += page
    rules = (ROOT / "deploy" / "prometheus" / "alerts.yml").read_text()
    for name in re.findall(r"\breckon_\w+", rules):
        assert f"\n{name}" in pages, f"no server has the metric {name}"


def survive_faults(cluster: Cluster) -> None:
    run, network = cluster.shell.run, f"{cluster.project}_default"
    run(f"docker kill {cluster.container('meta1')}")
    cluster.store_tree("/while-killed")
    run(f"docker network disconnect {network} {cluster.container('datanode2')}")
    cluster.store_tree("/while-cut-off")
    cluster.check_files()
    run(f"docker network connect --alias datanode2 {network} {cluster.container('datanode2')}")
    run(f"docker start {cluster.container('meta1')}; reckon status --wait 120")
    print("  killed a metaserver and cut off a datanode", flush=True)

    cluster.shell.follow("Add a datanode")
    assert "datanode5" in run("reckon status")
    cluster.store_tree("/after-growing")

    before = {service: cluster.address(service) for service in SERVERS}
    tolerating_a_stuck_network(cluster.shell, "docker compose down")
    # Docker hands out addresses in order, so starting in another order changes them.
    first = max(SERVERS, key=lambda service: int(before[service].rsplit(".", 1)[1]))
    run(f"docker compose up -d {first}; docker compose up -d; reckon status --wait 120")
    moved = [service for service in SERVERS if cluster.address(service) != before[service]]
    assert moved
    print(f"  down and up gave new addresses to {' '.join(moved)}", flush=True)
    cluster.check_files()


def check_security(cluster: Cluster) -> None:
    assert '"hello.txt"' in cluster.shell.follow("Secure the Compose cluster")
    secure = cluster.url("/hello.txt", "OPEN").replace("http:", "https:")
    curl = "curl -sL --cacert ca.pem"
    assert cluster.shell.run(f"{curl} -o /dev/null -w '%{{http_code}}' '{secure}'") == "401"
    assert cluster.shell.run(f'{curl} "{secure}&delegation=$(cat reckon.token)"') == "hello\n"


def follow_trouble_page(cluster: Cluster) -> None:
    """Causes each accident, and follows its procedure."""
    run, volume = cluster.shell.run, f"{cluster.project}_"

    def lose(*services: str) -> None:
        volumes = " ".join(volume + service for service in services)
        run(f"docker compose rm -sf {' '.join(services)}; docker volume rm {volumes}")

    def go_back(services: list[str], path: str) -> None:
        """The servers return to copies of their folders from before `path` was written."""

        def while_stopped(script: str) -> None:
            run(f"docker compose stop {' '.join(services)}")
            for service in services:
                folder = f"$(docker volume inspect -f '{{{{.Mountpoint}}}}' {volume}{service})"
                run(f'(cd "{folder}"; {script})')
            run(f"docker compose start {' '.join(services)}")

        while_stopped("cp -a node old")
        run(f"reckon status --wait 120; echo bytes | reckon put - {path}")
        while_stopped("rm -r node; mv old node")

    def backups() -> list[int]:
        return [backup["number"] for backup in json.loads(run("reckon admin backups --json"))]

    def trash() -> None:
        cluster.store_tree("/reports")
        run("reckon rm -r --trash /reports")

    def ruin() -> None:
        last = max(backups(), default=0)
        run("reckon admin settings --backup-every 1s")
        wait_until("there is a new backup", lambda: max(backups(), default=0) > last)
        run("reckon admin settings --backup-every 1h")
        cluster.shell.variables["number"] = str(max(backups()))
        run("reckon rm -r /reports")
        for path in [path for path in cluster.files if path.startswith("/reports/")]:
            cluster.files[path.replace("/reports", "/reports-again")] = cluster.files.pop(path)

    def fill() -> None:
        assert json.loads(run("reckon status --json"))["reclaimable_bytes"] > 0

    def stop() -> None:
        run("docker compose stop meta2 datanode1")

    def lose_blocks() -> None:
        go_back([service for service in SERVERS if service.startswith("datanode")], "/damaged")
        wait_until("the loss shows", lambda: "no good replica" in run("reckon status || true"))

    def lose_majority() -> None:
        run("reckon admin verify")
        lose("meta2", "meta3")

    def back_up() -> None:
        cluster.shell.follow("Back up")

    def roll_back() -> None:
        go_back(["meta1", "meta2", "meta3"], "/forgotten")
        wait_until("it halts", lambda: "older than" in run("reckon status || true"))

    accidents = {
        "A file is in the trash": trash,
        "Files were ruined": ruin,
        "The datanodes are full": fill,
        "A server is down": stop,
        "Blocks are lost": lose_blocks,
        "Most metaservers are lost": lose_majority,
        "All metaservers are lost": back_up,
        "After a rollback": roll_back,
    }
    sections = (ROOT / "docs" / "operating" / "trouble.md").read_text().split("\n## ")
    assert [text.split("\n")[0] for text in sections if "```sh" in text] == list(accidents)
    for heading, accident in accidents.items():
        accident()
        cluster.shell.follow(heading)
        cluster.check_files()


def test_compose(binaries: list[Path], whole_manual: bool) -> None:
    with compose_cluster(binaries) as cluster:
        cluster.store_tree("/tree")
        check_containers(cluster)
        check_hdfs(cluster)
        check_s3(cluster)
        check_metrics(cluster)
        assert "gone" in cluster.shell.follow("Reach the cluster from an application")
        survive_faults(cluster)
        procedures = [
            "Add a metaserver",
            "Remove a server",
            "Replace a disk or a server",
            "Upgrade",
        ]
        for heading in procedures if whole_manual else []:
            cluster.shell.follow(heading)
            cluster.check_files()
        if whole_manual:
            follow_trouble_page(cluster)
        check_security(cluster)


def test_several_hosts(binaries: list[Path]) -> None:
    """Each host is a container, on a network of their own."""
    with checkout(binaries) as shell:
        name = shell.variables["COMPOSE_PROJECT_NAME"]
        on_host = f'docker run --network {name} --label {name} --user "$(id -u)"'
        client = '--rm -i -v "$PWD:/work" -w /work -e RECKON_META -e RECKON_TOKEN_FILE -e RECKON_CA'
        shell.run(f"docker build -t {name} --target prebuilt .; docker network create {name}")
        try:
            for block in blocks("Deploy on several hosts"):
                hosts = re.match("# on (.*)", block)
                for host in hosts[1].split() if hosts else [None]:
                    server = (
                        f"-d --hostname {host} --network-alias {host} "
                        '-v "$PWD/secrets:/etc/reckon:ro" --tmpfs /srv:mode=1777'
                    )
                    flags = server if host else client
                    shell.run(f'reckon() {{ {on_host} {flags} {name} "$@"; }}\n{block}')
            assert shell.run("reckon cat /user/alice/hello.txt") == "hello\n"
        finally:
            shell.run(
                f"docker ps -aq -f label={name} | xargs -r -n1 docker rm -f\n"
                f"docker network rm {name}; docker rmi {name}"
            )
    print("  followed 'Deploy on several hosts'", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--whole-manual", action="store_true", help="follow every procedure")
    parser.add_argument("reckon", type=Path, help="a static build of reckon")
    parser.add_argument("tour", type=Path, help="a static build of the client's example")
    arguments = parser.parse_args()
    if not succeeds("docker", "info"):
        print("compose: skipped, since no Docker engine runs here")
        return
    # Unwinding removes the containers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("compose: stopped"))
    binaries = [arguments.reckon, arguments.tour]
    test_compose(binaries, arguments.whole_manual)
    if arguments.whole_manual:
        test_several_hosts(binaries)
    print(f"compose: {1 + arguments.whole_manual} passed, 0 failed")


if __name__ == "__main__":
    main()
