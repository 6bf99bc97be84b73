"""boto3, with no settings but a store's."""

import os
from collections.abc import Callable
from typing import Any

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

from stores import REGION, Store

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def connect(store: Store, **settings: Any) -> Any:
    return boto3.client(
        "s3",
        endpoint_url=store.url,
        aws_access_key_id=store.key,
        aws_secret_access_key=store.secret,
        region_name=REGION,
        verify=str(store.ca) if store.ca else None,
        config=Config(proxies={}, retries={"total_max_attempts": 1}, **settings),
    )


def outcome(call: Callable[[], Any]) -> Any:
    """What the call returns, or its status and its error's code."""
    try:
        return call()
    except ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        return f"{status} {error.response['Error']['Code']}"
