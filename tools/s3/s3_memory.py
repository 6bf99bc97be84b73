"""Uploads 5 GiB in one request and in parts, and prints the gateway's peak memory."""

import io
import os
import re
import sys
import tempfile
from pathlib import Path

from sdk import connect
from servers import reckonfs
from stores import store_of

LENGTH = 5 << 30


def main(binary: Path) -> None:
    with tempfile.TemporaryDirectory() as name, reckonfs(binary, Path(name)) as cluster:
        client = connect(store_of(cluster.gateway, binary))
        client.create_bucket(Bucket="large")
        with open(f"{name}/sparse", "w+b") as sparse:
            os.truncate(sparse.fileno(), LENGTH)
            client.put_object(Bucket="large", Key="whole", Body=sparse)
            sparse.seek(0, io.SEEK_SET)
            client.upload_fileobj(sparse, "large", "in-parts")
        print(
            [(it["Key"], it["Size"]) for it in client.list_objects_v2(Bucket="large")["Contents"]]
        )
        status = Path(f"/proc/{cluster.gateways[0].process.pid}/status").read_text()
        print(f"The gateway peaked at {int(re.findall(r'VmHWM:(.*)kB', status)[0]) >> 10} MiB.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
