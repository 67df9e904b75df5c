"""What Publish says of records that are dated ahead or too far back, on a node and on a proxy."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from recservice import Event, Follow
from recservice.cluster.assignment import Location
from recservice.cluster.members import Assignment, Health, Member, Topic
from recservice.proxy.node_connection import ChannelFactory, NodeCredentials
from recservice.proxy.routes import Routes
from recservice.settings.schema import Settings
from recservice.times import format_time, now_ms, timestamp
from recservice.v1.events_pb2 import PublishRequest
from tests.forks import run_forked
from tests.support import build, eventually, own_topics

MINUTE_MS, HOUR_MS = 60_000, 3_600_000


@pytest.fixture(params=["serve", "cluster"])
def client(request, tmp_path):
    build(tmp_path / "snapshots", [("me", "a")], partitions=2, as_of_ms=now_ms() - HOUR_MS)
    config = own_topics(contexts=["follows", "unbuilt"])
    config = config.replace("[graphs.posts]\n", '[graphs.posts]\nmax_age = "1h"\n')
    start = request.getfixturevalue(request.param)
    return (start(config=config) if request.param == "serve" else start(2, config))[1]


def counts(client, **destination):
    offsets_ms = [4 * MINUTE_MS, 500, 0, -30 * MINUTE_MS, -2 * HOUR_MS, -3 * HOUR_MS]
    field, other = ("follows", "influencer") if "context" in destination else ("events", "item")
    records = [{"user": "u", other: "x", "time": timestamp(now_ms() + at)} for at in offsets_ms]
    records.append({"user": "u", other: "undated"})
    response = client.call("Publish", PublishRequest(**destination, **{field: records}))
    assert response.count == len(records)
    return response.dated_ahead, response.too_old


def test_doubtful_dates_are_counted_logged_and_reported(client, tmp_path, caplog):
    assert counts(client, graph="engagements") == (1, 0)
    assert counts(client, graph="posts") == (1, 2)
    assert counts(client, context="follows") == (1, 2)
    assert counts(client, context="unbuilt") == (1, 0)

    now = datetime.now(UTC)
    assert client.publish([Event("a", "b")], graph="posts") == 1
    assert client.publish_follows([Follow("a", "a", time=now - timedelta(days=1))]) == 1
    assert not caplog.messages
    assert client.publish([Event("a", "b", time=now + timedelta(minutes=4)), Event("a", "c")]) == 2
    assert client.publish_follows([Follow("a", "b", time=now - timedelta(days=1))]) == 1
    ahead, old = caplog.messages
    assert "1 of 2 events for graph engagements are dated ahead" in ahead
    assert "1 of 1 records for context follows are dated before" in old

    times = (format_time(now_ms() + at) for at in (4 * MINUTE_MS, -2 * HOUR_MS, -3 * HOUR_MS))
    rows, file = "".join(f"u,x,{time}\n" for time in times), tmp_path / "rows.csv"
    for column, flags, reason in (
        ("item", ["--graph", "posts"], "older than the graph's max_age"),
        ("influencer", ["--context", "follows"], "the moment that the context's snapshot"),
    ):
        file.write_text(f"user,{column},time\n{rows}")
        done = run_forked(["publish", str(file), "--server", client.address, "--json", *flags])
        report = json.loads(done.stdout)
        assert (report["published"], report["dated_ahead"], report["too_old"]) == (3, 1, 2)
        ahead, old = done.stderr.splitlines()
        assert ahead.startswith("Warning: 1 of 3")
        assert old.startswith("Warning: 2 of 3")
        assert reason in old

    build(tmp_path / "snapshots", [("me", "a")], partitions=2, as_of_ms=now_ms() - MINUTE_MS)
    eventually(lambda: counts(client, context="follows") == (1, 3))


def test_a_node_of_the_first_release_does_not_hide_what_a_later_one_announces():
    graphs, contexts = {"g": Topic("g", 1, max_age_ms=5)}, {"c": Topic("c", 1, as_of_ms=0)}
    new = Member("127.0.0.1:1", Location("", ""), 1, None, graphs, Health.FRESH, contexts=contexts)
    document = new.document()
    assert Member.of(new.address, document) == new
    for topic in (document["graphs"]["g"], document["contexts"]["c"]):
        del topic["max_age_ms"], topic["as_of_ms"]
    old = Member.of("127.0.0.1:2", document)
    assert old.graphs == {"g": Topic("g", 1)}
    for members in ([old, new], [new, old]):
        by_address = {member.address: member for member in members}
        factory = ChannelFactory(Settings(), NodeCredentials)  # No channel ever connects.
        routes = Routes().updated(Assignment.first(1), by_address, factory, is_restricted=False)
        assert routes.topics[:2] == (graphs, contexts)
