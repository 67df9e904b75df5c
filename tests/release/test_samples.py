"""What each release stored still opens, whole. Mend the code, never a sample."""

import base64
import csv
import json
import shutil
import sqlite3
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import islice

import pytest
from kazoo.client import KazooClient

from recservice import Client, Event, InvalidInputError
from recservice.client.query_files import standing_query
from recservice.cluster.coordinator import Folder
from recservice.cluster.local import LocalCoordinator
from recservice.cluster.members import ASSIGNMENT, Assignment, Health, members_of
from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.errors import DamagedFileError
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.log.bad_records import BadRecordStore
from recservice.node.backends import open_log
from recservice.settings.schema import Settings
from recservice.standing.validation import AllowedNames, normalized
from recservice.storage.disk import write_document
from recservice.v1.queries_pb2 import RecommendRequest, SocialProofRequest
from tests import oracle
from tests.support import eventually, produce, serialized
from tools.cluster import Cluster
from tools.release.sample import SAMPLES
from tools.release.sample_answers import ask, candidates_of, fields_of
from tools.release.sample_inputs import ERASED_ITEM, ERASED_USER

each_sample = pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*/")), ids=lambda folder: folder.name
)
OWN_SAMPLE = SAMPLES / version("recservice")
LATER = 99
EVENTS_TOPIC = "recservice.events.engagements"
AROUND = AllowedNames(["follows"], ["engagements"], "recservice.candidates.")


class Inputs:
    """The files that a sample was written from, in the oracle's terms."""

    def __init__(self, sample):
        self.folder = sample / "inputs"
        self.follows = [(a, b, float(weight)) for a, b, weight in self._rows("follows")]
        self._blocks = [(a, b, 1.0) for a, b in self._rows("blocks")]
        self.users = sorted({user for user, *_ in self.follows})
        self.events = [self.happened(f"events-{number}") for number in (1, 2, 3, 4)]

    def _rows(self, name):
        with (self.folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            return list(csv.reader(file))[1:]

    def happened(self, name):
        return [
            oracle.Happened(*what, int(time), retract == "true")
            for *what, time, retract in self._rows(name)
        ]

    def _changed(self, name):
        return [
            oracle.Changed(a, b, float(weight), int(time), retract == "true")
            for a, b, weight, time, retract in self._rows(name)
        ]

    def rules(self):
        follows = oracle.ties(self.follows, self._changed("live-follows"))
        blocks = oracle.ties(self._blocks, self._changed("live-blocks"))
        return oracle.Rules(follows, [blocks], [ERASED_USER], [ERASED_ITEM])

    def built_rules(self):
        return oracle.Rules(oracle.ties(self.follows, []), [oracle.ties(self._blocks, [])], [], [])

    def query(self, name):
        return normalized(standing_query(self.folder / f"{name}.toml"), AROUND)


def fired(query, rules, before, after):
    """The candidates of a query that was registered between these events."""
    moments = [[("engagements", event) for event in before]]
    judge = oracle.StandingOracle(query, rules)
    unseen = len(judge.fired(moments))
    return sorted(judge.fired(moments + [[("engagements", event)] for event in after])[unseen:])


def as_recorded(now, then):
    """`now`, less the fields that later releases have added, and with `then`'s rounding."""
    if isinstance(then, dict):
        return {key: as_recorded(now.get(key), then[key]) for key in then} if now else now
    if isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        return list(map(as_recorded, now, then, strict=True))
    return then if isinstance(then, float) and now == pytest.approx(then, rel=1e-5) else now


def check_exact_queries(client, inputs, graph, events, **filters):
    expected = oracle.Oracle(inputs.rules(), events)
    items = sorted({event.item for event in events})
    for user in inputs.users:
        common = {"user": user, "graph": graph, "proof_limit": 100, **filters}
        recommend = RecommendRequest(**common, limit=100)
        assert oracle.plain(client.call("Recommend", recommend)) == expected.recommend(recommend)
        proof = SocialProofRequest(**common, items=items)
        assert oracle.plain(client.call("SocialProof", proof)) == expected.social_proof(proof)


def check_recorded_answers(client, answers):
    graphs = list(map(fields_of, client.status().graphs))
    assert as_recorded(graphs, answers["graphs"]) == answers["graphs"]
    for call in answers["calls"]:
        answer = ask(client, call["method"], call["request"])
        assert as_recorded(answer, call["response"]) == call["response"], call["request"]
    # Its features come from walks, and a later release may draw those differently.
    ranked = client.who_to_follow("otter", algorithm="ranker", limit=100).results
    scores = {each.user: each.score for each in ranked}
    assert scores == pytest.approx(answers["ranker_scores"], abs=0.03)


def check_cursors(client, inputs, answers):
    request = RecommendRequest(user="otter", include_seen=True, limit=6)
    everything = [event for part in inputs.events for event in part]
    best = oracle.Oracle(inputs.rules(), everything).recommend(request)
    page = client.recommend("otter", limit=3, include_seen=True, cursor=answers["page_cursor"])
    assert oracle.plain(page) == best[3:] != []

    first, second, third, fourth = inputs.events
    rest, _ = candidates_of(client, "in-json", answers["subscription_cursor"])
    expected = fired(inputs.query("in-json"), inputs.rules(), first + second, third + fourth)
    assert sorted(map(oracle.plain_candidate, rest)) == expected != []

    with pytest.raises(InvalidInputError, match=f"format version {LATER}"):
        candidates_of(client, "in-json", base64.urlsafe_b64encode(b"[%d]" % LATER).decode())


def check_standing_queries_go_on(client, inputs, answers):
    first, *later = inputs.events
    moment = datetime(2024, 1, 1, 12, tzinfo=UTC)
    new = [(user, item, "like") for user in inputs.users[:12] for item in ("thaw", "river")]
    client.publish([Event(*what, moment) for what in new], wait=True)
    eventually(lambda: not any(each.lag for each in client.list_standing_queries()))
    since = [event for part in later for event in part]
    since += [oracle.Happened(*what, int(moment.timestamp() * 1000)) for what in new]
    for name, ids in answers["candidate_ids"].items():
        found, _ = candidates_of(client, name)
        assert [each.id for each in found[: len(ids)]] == ids
        assert len(found) > len(ids) > 0
        expected = fired(inputs.query(name), inputs.rules(), first, since)
        assert sorted(map(oracle.plain_candidate, found)) == expected


@each_sample
def test_a_server_goes_on_from_what_a_release_stored(sample, serve, tmp_path):
    shutil.copytree(sample, tmp_path, dirs_exist_ok=True)
    inputs, answers = Inputs(sample), json.loads((sample / "answers.json").read_text())
    store = SnapshotStore(tmp_path / "snapshots")
    assert [store.verify(number).version for number in store.versions()] == [7, 6, 5]

    server, client = serve(config=(inputs.folder / "settings.toml").read_text())

    # The first of these are in no log, so only their segments can have given them.
    check_exact_queries(client, inputs, "engagements", [e for part in inputs.events for e in part])
    [visits] = [graph for graph in answers["graphs"] if graph["name"] == "visits"]
    kept = inputs.happened("visits")[-int(visits["events"]) :]
    check_exact_queries(client, inputs, "visits", kept)
    check_recorded_answers(client, answers)
    check_cursors(client, inputs, answers)
    check_standing_queries_go_on(client, inputs, answers)
    assert not client.status().problems
    assert server.stop() == 0
    assert "ERROR" not in server.log.read_text()  # As for a segment that was read again.


@contextmanager
def old_node(zookeeper, name, znodes):
    """Its membership and its leases end with the block. The other znodes stay."""
    client = KazooClient(zookeeper, timeout=30)
    client.start(120)
    try:
        for path, text in znodes.items():
            is_own = path.startswith(("members/", "leases/"))
            znode = f"/recservice/{name}/{path}"
            client.create(znode, text.encode(), ephemeral=is_own, makepath=True)
        yield
    finally:
        client.stop()
        client.close()


def check_members(zookeeper, name):
    """As a node of this release sees one of the sample's, in a rolling upgrade."""
    with closing(ZooKeeperCoordinator(zookeeper, name, 60)) as coordinator:
        coordinator.probe()  # It waits for the connection.
        entries = {folder: coordinator.read(folder) for folder in Folder}
    [(address, node)] = members_of(entries[Folder.MEMBERS]).items()
    assert (node.place.zone, node.serving, node.replicas) == ("north", {0, 1}, 1)
    assert node.health != Health.STARTING
    assert node.graphs["engagements"].name == EVENTS_TOPIC
    assert Assignment.of(entries[Folder.CLUSTER][ASSIGNMENT].value).holders == [[address]] * 2
    assert [each.value["holder"] for each in entries[Folder.LEASES].values()] == [address] * 2


def log_again(kafka, events, progress):
    """A sample has no Kafka, so its events are put where its progress says that they were."""
    with closing(open_log(Settings(kafka=kafka))) as log:
        log.open_topic(EVENTS_TOPIC)
    records = (serialized(*event) for event in events)
    [marks] = json.loads(progress)["marks"]
    for partition, count in marks["engagements"]["positions"]:
        produce(kafka, EVENTS_TOPIC, islice(records, count), partition=partition)


@each_sample
def test_a_cluster_goes_on_from_what_a_release_left_in_zookeeper(
    sample, zookeeper, own_broker, tmp_path
):
    inputs, znodes = Inputs(sample), json.loads((sample / "znodes.json").read_text())
    (first, second, *_), kafka = inputs.events, own_broker.address
    log_again(kafka, first, znodes["progress/0"])
    snapshots = shutil.copytree(sample / "snapshots", tmp_path / "snapshots")
    with Cluster(tmp_path, snapshots, kafka, zookeeper, timeout_s=30) as cluster:
        with old_node(zookeeper, cluster.name, znodes):
            check_members(zookeeper, cluster.name)
        cluster.add_node("--replicas", 1)
        with Client(cluster.add_proxy().address) as client:
            cluster.wait_until_settled(client)
            # The first brings the emitter in step. One partition keeps the oracle's order.
            for part in (second[:1], second[1:]):
                produce(kafka, EVENTS_TOPIC, (serialized(*event) for event in part), partition=0)
                client.publish([], wait=True)
                eventually(lambda: not client.get_standing_query("in-json").lag)
            registration = client.get_standing_query("in-json")
            found, _ = candidates_of(client, "in-json")

    query, rules = inputs.query("in-json"), inputs.built_rules()
    assert registration.query == query
    # A node that had lost its place would emit the first events' candidates again.
    earlier, later = fired(query, rules, [], first), fired(query, rules, first, second)
    assert sorted(map(oracle.plain_candidate, found)) == later != []
    assert registration.events_seen == len(first + second)
    assert registration.candidates_emitted == len(earlier + later) > len(later)


def test_this_release_has_a_sample():
    assert OWN_SAMPLE.is_dir(), "Write it with `python -m tools.release.sample`."


@pytest.mark.parametrize(
    ("file", "use"),
    [
        ("snapshots/versions/00000008.json", lambda path: SnapshotStore(path.parents[1]).latest()),
        ("snapshots/versions/00000008.json", lambda path: SnapshotStore(path.parents[1]).prune(1)),
        ("data/graphs/visits/checkpoint.json", lambda path: Checkpoint(path.parent, "").load()),
        ("data/coordination.json", LocalCoordinator),
        ("data/graphs/engagements/set-aside.sqlite", lambda path: BadRecordStore(path.parent)),
    ],
    ids=["build", "prune", "checkpoint", "coordination", "set-aside"],
)
def test_what_a_later_release_stored_is_refused_not_replaced(file, use, tmp_path):
    shutil.copytree(OWN_SAMPLE, tmp_path, dirs_exist_ok=True)
    path = tmp_path / file
    if path.suffix == ".json":
        write_document(path, LATER, {"something": "new"})
    else:
        with closing(sqlite3.connect(path)) as database:
            database.execute(f"PRAGMA user_version = {LATER}")
    with pytest.raises(DamagedFileError, match=f"format version {LATER}; this release reads"):
        use(path)
