"""A real server that reads from a broker: its rate, its latency and its freshness."""

import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from confluent_kafka import Producer

from recservice import Client
from recservice.log.kafka import KafkaLog
from recservice.realtime.checkpoint import Checkpoint
from recservice.realtime.graph import RealtimeGraph, Retention
from recservice.storage.kernel import I64
from recservice.storage.texts import texts_to_list
from recservice.times import format_time
from recservice.v1.events_pb2 import Event
from tools.benchmark import load
from tools.benchmark.bench import Bench, Figure, serialize_events
from tools.benchmark.service import CHUNK, latency, running_server, under_load
from tools.generate_workload import ACTIONS
from tools.processes import Process
from tools.servers.kafka import Kafka

PROBES_PER_S = 20
BACKLOG_EVENTS = 2_000_000


def _as_json(events: I64) -> list[bytes]:
    return [
        json.dumps(
            {"user": str(u), "item": str(i), "action": ACTIONS[a], "time": format_time(t)}
        ).encode()
        for u, i, a, t in events.tolist()
    ]


def _as_protobuf(events: I64) -> list[bytes]:
    return texts_to_list(serialize_events(events))


def _produce(broker: str, events: I64, encode: Callable[[I64], list[bytes]]) -> None:
    producer = Producer({"bootstrap.servers": broker})
    for start in range(0, len(events), CHUNK):
        load.produce_all(producer, encode(events[start : start + CHUNK]))


@contextmanager
def start_broker(folder: Path) -> Iterator[str]:
    with Kafka(folder, quick_start=False) as cluster:
        yield cluster.address


def _open_topic(broker: str) -> str:
    with closing(KafkaLog(broker, {}, 4)) as log:
        return log.open_topic(load.TOPIC)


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
        copy_window(bench, folder / "data", broker)
        with running_server(bench, folder / "data", "--kafka", broker) as (server, client):
            client.wait_until_ready()
            yield broker, server, client
    shutil.rmtree(folder)


def _catch_up_rate(client: Client, count: int) -> float:
    """From the first event in the graph to the last."""

    def read_so_far() -> int:
        status = client.status()
        if any("delivers none" in problem for problem in status.problems):
            raise RuntimeError(status.problems[0])
        return status.graphs[0].events

    while not (first := read_so_far()):
        time.sleep(0.01)
    started = time.perf_counter()
    while read_so_far() < count:
        time.sleep(0.05)
    return (count - first) / (time.perf_counter() - started)


def kafka(bench: Bench) -> Iterator[Figure]:
    backlog = bench.events()[:BACKLOG_EVENTS]
    for name, encode in {"protobuf": _as_protobuf, "JSON": _as_json}.items():
        folder = Path(tempfile.mkdtemp(dir=bench.scratch))
        with start_broker(folder) as broker:
            _open_topic(broker)
            _produce(broker, backlog, encode)
            with running_server(bench, folder / "data", "--kafka", broker) as (_, client):
                rate = _catch_up_rate(client, len(backlog))
        yield Figure(f"Kafka to graph, {name}", rate, "events/s", at_least=200_000)
    for case in (latency, _visibility):
        with server_with_window(bench) as (broker, _, client):
            yield from case(bench, client, broker, "Kafka")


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
    yield Figure(f"Visible at {rate:,.0f} events/s by {via}, median", median, "ms", at_most=30)
    yield Figure(f"Visible at {rate:,.0f} events/s by {via}, p99", p99, "ms", at_most=100)
