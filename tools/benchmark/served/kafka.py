"""A real server that reads from a broker: its rate, its latency and its freshness."""

import io
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import fastavro
import numpy as np
from confluent_kafka import Producer

import recservice
from recservice import Client, Follow
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.graph import RealtimeGraph, Retention
from recservice.kernels.compiler import I64
from recservice.kernels.texts import texts_from_list, texts_to_list
from recservice.log.kafka import KafkaLog
from recservice.times import format_time
from recservice.v1.events_pb2 import Event
from tools.benchmark.bench import Bench, Figure, own_process, serialize_events
from tools.benchmark.served import load
from tools.benchmark.served.service import CHUNK, latency, running_server, under_load
from tools.generate_workload import ACTIONS
from tools.processes import Process
from tools.relay import Relay
from tools.servers.kafka import Kafka
from tools.servers.registry import Registry

PROBES_PER_S = 20
BACKLOG_EVENTS = 3_000_000
AVRO_EVENTS = 1_000_000

_TURNS = 3
# A usual size, and the size at which such a loop is fastest.
_BARE_BATCHES = 10_000, 256
_IDLE_S = 20
_WARM_UP_S = 30
_AVRO_SCHEMA = {
    "type": "record",
    "name": "Engagement",
    "fields": [
        {"name": "user", "type": "long"},
        {"name": "item", "type": "long"},
        {"name": "action", "type": "string"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    ],
}
_AVRO_MAPPING = f"""
topic = "{load.TOPIC}"
mapping = {{ user = "user", item = "item", action_from = "action", time = "time" }}
"""


def _as_json(events: I64) -> list[bytes]:
    return [
        json.dumps(
            {"user": str(u), "item": str(i), "action": ACTIONS[a], "time": format_time(t)}
        ).encode()
        for u, i, a, t in events.tolist()
    ]


def _as_protobuf(events: I64) -> list[bytes]:
    return texts_to_list(serialize_events(events))


def _as_avro(header: bytes, events: I64) -> list[bytes]:
    schema, values = fastavro.parse_schema(_AVRO_SCHEMA), []
    for user, item, action, time_ms in events.tolist():
        body, fields = io.BytesIO(), {"user": user, "item": item, "action": ACTIONS[action]}
        fastavro.schemaless_writer(body, schema, fields | {"time": time_ms})
        values.append(header + body.getvalue())
    return values


def _fill(broker: str, events: I64, encode: Callable[[I64], list[bytes]]) -> None:
    _open_topic(broker)
    producer = Producer({"bootstrap.servers": broker})
    for start in range(0, len(events), CHUNK):
        load.produce_all(producer, encode(events[start : start + CHUNK]))
    os.sync()


@contextmanager
def start_broker(folder: Path) -> Iterator[str]:
    with Kafka(folder, quick_start=False) as cluster:
        yield cluster.address


def _open_topic(broker: str) -> str:
    with closing(KafkaLog(broker, {}, 4)) as log:
        return log.open_topic(load.TOPIC)


def _warm_up(broker: str) -> None:
    """Until Java has compiled a new broker's code, its compiler takes one of the two cores."""
    values, deadline = texts_from_list([bytes(30)] * 100), time.monotonic() + _WARM_UP_S
    with closing(KafkaLog(broker, {"linger.ms": 0}, 4)) as log:
        log.open_topic("warm-up")
        with closing(log.reader("warm-up", {})) as reader:
            while time.monotonic() < deadline:
                log.append("warm-up", values, 30)
                reader.read(10_000, 0)
                log.end("warm-up")


def copy_window(bench: Bench, data: Path, broker: str) -> None:
    """Give a server the full window without filling the broker with it first."""
    graph = Path("graphs", "engagements")
    state = Checkpoint(bench.data / graph, f"{load.TOPIC} in the embedded log").load().state
    assert state is not None
    window = RealtimeGraph(Retention(bench.event_count), state)
    window.rewind(0, 0)
    (data / graph).mkdir(parents=True)
    Checkpoint(data / graph, _open_topic(broker)).save(window.state, "")
    os.sync()


@contextmanager
def server_with_window(bench: Bench) -> Iterator[tuple[str, Process, Client]]:
    """A new broker, and a ready server on it that holds the workload's events."""
    folder = Path(tempfile.mkdtemp(dir=bench.scratch))
    with start_broker(folder) as broker:
        _warm_up(broker)
        copy_window(bench, folder / "data", broker)
        with running_server(bench, folder / "data", "--kafka", broker) as (server, client):
            client.wait_until_ready()
            yield broker, server, client
    shutil.rmtree(folder)


def _catch_up_rate(bench: Bench, broker: str, count: int, settings: str = "") -> float:
    """Of a new server, from the first event in its graph to the last."""
    with (
        tempfile.TemporaryDirectory(dir=bench.scratch) as folder,
        running_server(bench, Path(folder, "data"), "--kafka", broker, graph=settings) as (
            _,
            client,
        ),
    ):

        def read_so_far() -> int:
            status = client.status()
            if status.problems or status.graphs[0].bad_records:
                raise RuntimeError(f"The server is in trouble:\n{status}")
            return status.graphs[0].events

        while not (first := read_so_far()):
            time.sleep(0.01)
        started = time.perf_counter()
        while read_so_far() < count:
            time.sleep(0.05)
        return (count - first) / (time.perf_counter() - started)


def _against_bare_loops(
    bench: Bench, name: str, encode: Callable[[I64], list[bytes]]
) -> Iterator[Figure]:
    """The server and the loops take turns, after one turn that warms the broker up."""
    events, folder = bench.events()[:BACKLOG_EVENTS], Path(tempfile.mkdtemp(dir=bench.scratch))
    with start_broker(folder) as broker, own_process() as process:
        _fill(broker, events, encode)

        def bare_rate(batch: int) -> float:
            return process.submit(load.bare_consumer_rate, broker, len(events), batch).result()

        turns = [
            [*map(bare_rate, _BARE_BATCHES), _catch_up_rate(bench, broker, len(events))]
            for _ in range(1 + _TURNS)
        ]
    *bare, ours = np.median(turns[1:], axis=0).tolist()
    yield Figure(f"Backlog in {name}, into the graph", ours, "events/s")
    for batch, rate in zip(_BARE_BATCHES, bare, strict=True):
        loop = f"a bare loop that takes {batch:,} at a time"
        yield Figure(f"Backlog in {name}, {loop}", rate, "records/s")
        yield Figure(f"Backlog in {name}, against that loop", ours / rate, "times", at_least=1)


def _avro_backlog(bench: Bench) -> Iterator[Figure]:
    events, folder = bench.events()[:AVRO_EVENTS], Path(tempfile.mkdtemp(dir=bench.scratch))
    with start_broker(folder) as broker, Registry(folder) as registry:
        _fill(broker, events, partial(_as_avro, registry.register("events", _AVRO_SCHEMA)))
        with patch.dict(os.environ, RECSERVICE_SCHEMA_REGISTRY=registry.url):
            rates = [_catch_up_rate(bench, broker, len(events), _AVRO_MAPPING) for _ in range(3)]
    yield Figure(
        "Backlog in Avro, into the graph", float(np.median(rates)), "events/s", at_least=50_000
    )


class _RequestCounter(Relay):
    """Each request to a Kafka broker begins with its length, in four bytes."""

    def __init__(self, servers: str) -> None:
        self.sizes: list[int] = []
        self._unfinished: dict[object, bytes] = {}
        super().__init__(servers)

    def sent(self, connection: object, data: bytes) -> None:
        data = self._unfinished.get(connection, b"") + data
        while len(data) >= (size := 4 + int.from_bytes(data[:4])):
            self.sizes.append(size)
            data = data[size:]
        self._unfinished[connection] = data


def _idle_requests(bench: Bench, brokers: int) -> Figure:
    """Of a server that has a standing query, and has had an event, a follow and an erasure."""
    folder = Path(tempfile.mkdtemp(dir=bench.scratch))
    with (
        Kafka(folder, brokers) as cluster,
        closing(_RequestCounter(cluster.address)) as counter,
        running_server(bench, folder / "data", "--kafka", counter.address) as (_, client),
    ):
        client.wait_until_ready()
        client.add_standing_query({"name": "any", "trigger": {}})
        client.publish_follows([Follow("fan", "star")], wait=True)
        client.publish([recservice.Event("star", "show")], wait=True)
        client.erase(users=["gone"], wait=True)
        time.sleep(2)
        before = len(counter.sizes)
        time.sleep(_IDLE_S)
        rate = (len(counter.sizes) - before) / _IDLE_S
    to = f"{brokers} brokers" if brokers > 1 else "one broker"
    return Figure(f"An idle server's requests to {to}", rate, "a second", at_most=50)


def backlog(bench: Bench) -> Iterator[Figure]:
    yield from _against_bare_loops(bench, "protobuf", _as_protobuf)
    yield from _against_bare_loops(bench, "JSON", _as_json)
    yield from _avro_backlog(bench)


def kafka(bench: Bench) -> Iterator[Figure]:
    with server_with_window(bench) as (broker, _, client):
        for case in (latency, _visibility):
            yield from case(bench, client, broker, "Kafka")
    for brokers in (1, 3):
        yield _idle_requests(bench, brokers)


def _visibility(bench: Bench, client: Client, broker: str, via: str) -> Iterator[Figure]:
    """From handing an event to a producer until a query shows it."""
    user, influencer = bench.rows("contexts", 2)[0].tolist()
    producer = Producer({"bootstrap.servers": broker, "linger.ms": 0})

    def probe(number: int) -> None:
        event = Event(user=str(influencer), item=str(number))
        producer.produce(load.TOPIC, event.SerializeToString())
        while not client.social_proof(user, [number]).results[0].count:
            time.sleep(0.001)

    probe(10**9)  # Connects.
    median, p99, rate = under_load(bench, client, broker, PROBES_PER_S, probe)
    producer.flush(30)
    yield Figure(f"Visible at {rate:,.0f} events/s by {via}, median", median, "ms", at_most=10)
    yield Figure(f"Visible at {rate:,.0f} events/s by {via}, p99", p99, "ms", at_most=30)
