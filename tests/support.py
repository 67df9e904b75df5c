"""Short ways to make the engine's inputs, and to wait for its servers."""

import subprocess
import time
import uuid
from contextlib import closing

import numpy as np
import pyarrow as pa
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from recservice.graphs.network.erased import Erased
from recservice.graphs.network.live_follows import LiveFollows
from recservice.graphs.network.scope import Scope
from recservice.graphs.network.user_follows import LiveContext
from recservice.graphs.realtime.events import events_of
from recservice.graphs.snapshot.context import Context
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.ids import partitions_of
from recservice.kernels.texts import texts_from_list, texts_to_list
from recservice.limits import CATALOG_PARTS
from recservice.log.base import records_between
from recservice.offline.build.context import BuildOptions, build_context
from recservice.offline.build.partition import index_partition
from recservice.queries.common.data import QueryData
from recservice.queries.table import QUERIES_BY_REQUEST
from recservice.times import timestamp
from recservice.v1 import events_pb2
from recservice.v1.queries_pb2 import RecommendRequest, RecommendResponse
from tests.forks import run_forked
from tools.processes import RECSERVICE

FOLLOWS = pa.schema(
    {"user": pa.large_string(), "influencer": pa.large_string(), "weight": pa.float64()}
)


def texts(values):
    return texts_from_list([value.encode() for value in values])


def follows_batch(follows):
    """From (user, influencer) or (user, influencer, weight)."""
    rows = [dict(zip(FOLLOWS.names, (*follow, 1.0), strict=False)) for follow in follows]
    return pa.RecordBatch.from_pylist(rows, FOLLOWS)


def context_of(follows, partitions=1):
    batch = follows_batch(follows)
    homes = partitions_of(texts(follow[0] for follow in follows), partitions)
    tables = (pa.Table.from_batches([batch.filter(homes == n)]) for n in range(partitions))
    return Context({n: index_partition(table)[0] for n, table in enumerate(tables)}, partitions)


def scope_of(follows, partitions=1):
    return Scope(LiveContext(context_of(follows, partitions), LiveFollows()), Erased.nothing())


def build(folder, follows, **options):
    return build_context([follows_batch(follows)], SnapshotStore(folder), BuildOptions(**options))


def own_topics(prefix=None, graphs=("engagements", "posts"), contexts=("follows",)):
    """Settings that keep a test's topics apart from those of the others on its broker."""
    prefix = prefix or uuid.uuid4().hex
    tables = [f"graphs.{name}" for name in graphs] + [f"contexts.{name}" for name in contexts]
    lines = (
        f'[{table}]\ntopic = "{prefix}.{table.split(".")[-1]}"\n' for table in [*tables, "erasures"]
    )
    return "".join(lines) + f'[candidates]\ntopic_prefix = "{prefix}.out."\n'


def own_catalog_topics(prefix):
    """A record on the catalog's default topics would wake the servers of every other test."""
    return "".join(f'[catalog.{part}]\ntopic = "{prefix}.{part}"\n' for part in CATALOG_PARTS)


def add(graph, events, now_ms=0):
    """Add `Happened`s as one batch, or as several where a segment ends."""
    while events:
        batch, events = events[: graph.room], events[graph.room :]
        graph.add(columns_of(batch), {}, now_ms)


def columns_of(events):
    users, items, actions, times_ms, retracts = zip(*events, strict=True)
    return events_of(texts(users + items + actions), np.array(times_ms), np.array(retracts))


def items_of(view, user):
    """The items on which a user has a live event."""
    request = RecommendRequest(user="watcher", limit=10**6)
    answer = unchecked(QueryData(scope_of([("watcher", user)]), view), request)
    return {result.item for result in RecommendResponse.FromString(answer).results}


def serialized(user, item, action="", time_ms=None, retract=False):
    fields = {"action": action, "time": timestamp(time_ms), "retract": retract}
    return events_pb2.Event(user=user, item=item, **fields).SerializeToString()


def flip_bit(path, at=-1):
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.unlink()  # A new file: a server may have mapped the old one.
    path.write_bytes(data)


def eventually(holds, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := holds()):
        assert time.monotonic() < deadline, "it never came to hold"
        time.sleep(0.02)
    return result


def run(*args, status=0, cwd=None, input=None):
    """Run the command. Returns what it printed: its output, or on failure its errors too."""
    args, piped = list(map(str, args)), {"capture_output": True, "text": True, "timeout": 300}
    if input is None:
        done = run_forked(args, cwd)
    else:
        done = subprocess.run([*RECSERVICE, *args], cwd=cwd, input=input, **piped)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done.stdout + done.stderr * bool(status)


def numbered_records(start, end):
    return texts(map(str, range(start, end)))


def unchecked(data, request):
    """The default algorithm's answer, even to a request that is far past the limits."""
    return QUERIES_BY_REQUEST[type(request)].algorithms[0].answer(data, request)


def read_to_end(log, topic, positions):
    """The values from there on, and the gaps."""
    ends, values, gaps = log.ends(topic), [], []
    with closing(log.reader(topic, positions)) as reader:

        def done():
            records = reader.read(50_000, 0.05)
            values.extend(texts_to_list(records.values))
            gaps.extend(records.gaps)
            if records_between(ends, reader.positions):
                return False
            # A reader that starts past the end has yet to learn that, and to go back.
            return not records_between(reader.positions, log.ends(topic))

        eventually(done)
    return values, gaps


def produce(kafka, topic, values, **options):
    producer = Producer({"bootstrap.servers": kafka})
    for value in values:
        producer.produce(topic, value, **options)
    assert producer.flush(30) == 0


def transactional(kafka):
    producer = Producer({"bootstrap.servers": kafka, "transactional.id": uuid.uuid4().hex})
    producer.init_transactions(60)
    return producer


def create_topic(kafka, topic, partitions=1, config=None, **options):
    """Also where a topic of that name is still being deleted."""
    admin = AdminClient({"bootstrap.servers": kafka, "log_level": 0})
    wanted = [NewTopic(topic, partitions, config=config or {}, **options)]
    eventually(lambda: not admin.create_topics(wanted)[topic].exception())
    eventually(lambda: topic in admin.list_topics(timeout=30).topics)


def delete_topic(kafka, topic):
    admin = AdminClient({"bootstrap.servers": kafka, "log_level": 0})
    admin.delete_topics([topic])[topic].result()
