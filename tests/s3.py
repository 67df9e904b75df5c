"""S3 for tests: a moto server on loopback. Nothing here may reach a real cloud."""

import os
import socket
import sys
import uuid
from contextlib import closing

import pytest
from pyarrow import fs

from tools.processes import Process, free_port
from tools.relay import Relay

SECRET = "dummy-secret"

_SERVER = pytest.StashKey[Process]()

# Or the AWS SDK would ask the machine's metadata service. Child processes inherit it.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def start_moto(folder):
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port]
    return Process(port, folder / "moto.log", *command)


def s3_url(address, bucket):
    """Keys, endpoint and region are all in it, so any process can use it."""
    options = f"endpoint_override={address}&scheme=http&region=us-east-1"
    return f"s3://dummy:{SECRET}@{bucket}/snapshots?{options}"


def new_bucket(address):
    bucket = f"test-{uuid.uuid4().hex}"
    url = s3_url(address, bucket)
    fs.FileSystem.from_uri(f"{url}&allow_bucket_creation=true")[0].create_dir(bucket)
    return url


@pytest.fixture
def s3(pytestconfig, tmp_path_factory):
    """The URL of a folder in a new bucket. One server lasts for the whole run."""
    if _SERVER not in pytestconfig.stash:
        pytestconfig.stash[_SERVER] = start_moto(tmp_path_factory.mktemp("moto"))
        pytestconfig.add_cleanup(pytestconfig.stash[_SERVER].kill)
    return new_bucket(pytestconfig.stash[_SERVER].address)


class _Line(Relay):
    """While `is_down`, every request fails at once. `url` is the bucket by way of this line."""

    is_down = False

    def __init__(self, url):
        server = url.partition("endpoint_override=")[2].partition("&")[0]
        super().__init__(server)
        self.url = url.replace(server, self.address)

    def sent(self, connection, data):
        if self.is_down:
            connection.shutdown(socket.SHUT_RDWR)
            raise ConnectionAbortedError


@pytest.fixture
def s3_line(s3):
    with closing(_Line(s3)) as line:
        yield line
