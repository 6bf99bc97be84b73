"""A Spark session on two local cores."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from pyspark.sql import SparkSession

from session import SUPERUSER


@contextmanager
def local_spark(folder: Path, settings: Mapping[str, str]) -> Iterator[SparkSession]:
    os.environ.update(
        HADOOP_USER_NAME=SUPERUSER,
        SPARK_LOCAL_IP="127.0.0.1",
        PYSPARK_PYTHON=sys.executable,
        LC_ALL="C.UTF-8",
    )
    common = {
        "spark.driver.host": "127.0.0.1",
        "spark.local.dir": str(folder / "spark"),
        "spark.log.level": "ERROR",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.master("local[2]").config(map={**common, **settings}).getOrCreate()
    try:
        yield spark
    finally:
        spark.stop()
