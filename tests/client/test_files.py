"""Sending a file of catalog records."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from recservice import UpgradeNeededError
from recservice.client.files import FileSender
from recservice.formats.files import ReadOptions, ReadReport, stage_records
from recservice.limits import MAX_REQUEST_BYTES, MAX_TAG_BYTES, MAX_TAGS
from recservice.v1.catalog_pb2 import AUDIENCE_FOLLOWERS, AccountRecord, ItemRecord
from recservice.v1.events_pb2 import PublishRequest, PublishResponse
from recservice.v1.status_pb2 import StatusResponse


class RecordingClient:
    """Keeps the serialized requests. A server without a catalog counts none of its records."""

    timeout_s = 1

    def __init__(self, has_catalog=True):
        self.has_catalog, self.sent = has_catalog, []

    def status(self):
        return StatusResponse()

    def call(self, method, request):
        if not isinstance(request, bytes):
            return PublishResponse()
        self.sent.append(request)
        parsed = PublishRequest.FromString(request)
        return PublishResponse(count=(len(parsed.items) + len(parsed.accounts)) * self.has_catalog)


@pytest.fixture
def send(tmp_path):
    def send(client, part, columns, wait=False):
        pq.write_table(pa.table(columns), tmp_path / "file")
        with stage_records(part, tmp_path / "file", ReadOptions(), ReadReport()) as rows:
            FileSender(client, PublishRequest(catalog=part)).send(rows, None, wait, lambda _: None)
        return list(map(PublishRequest.FromString, client.sent))

    return send


def test_every_field_of_an_item_arrives_and_the_wait_names_the_part(send):
    columns = {
        "id": ["a", "b"],
        "author": [None, "ann"],
        "created": [None, 1],
        "tags": [[], ["x", "y"]],
        "audience": [None, "followers"],
        "hidden": [True, False],
        "time": [2, 3],
    }
    records, waiting = send(RecordingClient(), "items", columns, wait=True)
    assert list(records.items) == [
        ItemRecord(id="a", hidden=True, time={"seconds": 2}),
        ItemRecord(
            id="b",
            author="ann",
            created={"seconds": 1},
            tags=["x", "y"],
            audience=AUDIENCE_FOLLOWERS,
            time={"seconds": 3},
        ),
    ]
    assert waiting == PublishRequest(catalog="items", wait=True)


def test_every_field_of_an_account_arrives(send):
    columns = {"id": [1, 2], "hidden": [True, False], "unlisted": [False, True], "time": [2, 3]}
    [records] = send(RecordingClient(), "accounts", columns)
    assert list(records.accounts) == [
        AccountRecord(id="1", hidden=True, time={"seconds": 2}),
        AccountRecord(id="2", unlisted=True, time={"seconds": 3}),
    ]


def test_the_largest_records_are_split_into_requests_that_fit(send):
    client, ids = RecordingClient(), list(map(str, range(4500)))
    tags = [["x" * MAX_TAG_BYTES] * MAX_TAGS] * len(ids)
    requests = send(client, "items", {"id": ids, "tags": tags})
    assert len(requests) == 3
    assert max(map(len, client.sent)) <= MAX_REQUEST_BYTES
    assert [record.id for request in requests for record in request.items] == ids


def test_a_server_that_ignores_the_records_is_an_error(send):
    with pytest.raises(UpgradeNeededError, match="The first 0 of 1 rows were published"):
        send(RecordingClient(has_catalog=False), "items", {"id": ["a"]})
