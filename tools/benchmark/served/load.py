"""What runs beside the server, each in a process of its own."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache
from typing import Any

import grpc
import numpy as np
from confluent_kafka import Consumer, Producer, TopicPartition

from recservice import Client
from recservice.kernels.compiler import F64
from recservice.kernels.texts import Texts, texts_to_list
from recservice.times import now_ms
from tools.benchmark.bench import Bench, serialize_events

EVENTS_PER_S = 17_000
TOPIC = "recservice.events.engagements"

_TICK_S = 0.01


def serve_nothing(address: str, behind: str | None = None) -> None:
    """An empty grpcio call: the floor for any Python server, or with `behind`, for any proxy."""
    call: Any = grpc.insecure_channel(behind).unary_unary("/Empty/Call") if behind else bytes
    server = grpc.server(ThreadPoolExecutor(4))
    handlers: dict[str, Any] = {"Call": grpc.unary_unary_rpc_method_handler(lambda r, _: call(r))}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("Empty", handlers)])
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


def produce_all(producer: Producer, values: list[bytes]) -> None:
    for value in values:
        producer.produce(TOPIC, value)
    if producer.flush(120):
        raise RuntimeError("The broker did not take every record.")


def bare_consumer_rate(broker: str, count: int, batch: int) -> float:
    """Records a second, for a loop that only takes each one's value and timestamp."""
    # With the default of a second, a full queue would make it pause.
    settings = {"bootstrap.servers": broker, "group.id": "bare", "fetch.queue.backoff.ms": 10}
    with closing(Consumer(settings | {"enable.auto.commit": False})) as consumer:
        partitions = consumer.list_topics(TOPIC, timeout=30).topics[TOPIC].partitions
        consumer.assign([TopicPartition(TOPIC, number, 0) for number in partitions])
        left, started = count - len(consumer.consume(1, 30)), time.perf_counter()
        while left:
            records = consumer.consume(min(left, batch), 1)
            for record in records:
                record.value()
                record.timestamp()
            left -= len(records)
        return count / (time.perf_counter() - started)


@cache
def _batches(bench: Bench) -> list[Texts]:
    size, ticks = round(EVENTS_PER_S * _TICK_S), round(bench.load_s / _TICK_S)
    events = np.resize(bench.events()[: size * ticks], (ticks, size, 4))
    events[:, :, 3] = now_ms() + np.arange(ticks)[:, None] * round(_TICK_S * 1000)
    return list(map(serialize_events, events))


def get_ready(bench: Bench) -> None:
    """Encode the stream before the clock starts."""
    _batches(bench)


def stream_events(bench: Bench, server: str, kafka: str | None, start_at: float) -> float:
    """Send the workload's events again, dated now, in small batches. Returns the rate reached."""
    batches = _batches(bench)
    producer = Producer({"bootstrap.servers": kafka, "linger.ms": 2}) if kafka else None
    if producer is not None:
        producer.list_topics(TOPIC, timeout=30)  # Connects.
    with Client(server) as client:
        for tick, values in enumerate(batches):
            time.sleep(max(start_at + tick * _TICK_S - time.time(), 0))
            if producer is None:
                client.call("Publish", values.data.tobytes())
                continue
            for value in texts_to_list(values):
                producer.produce(TOPIC, value)
            producer.poll(0)
    if producer is not None and producer.flush(30):
        raise RuntimeError("The broker did not take every record.")
    return sum(len(values.starts) for values in batches) / (time.time() - start_at)


def lateness_ms(start_at: float, seconds: float, per_s: int) -> F64:
    """Of a caller whose calls take no time: what the machine alone adds."""
    millis = np.zeros(round(seconds * per_s))
    for number in range(len(millis)):
        due = start_at + number / per_s
        time.sleep(max(due - time.time(), 0))
        millis[number] = (time.time() - due) * 1000
    return millis


def oversleep_ms(seconds: float, per_s: int) -> float:
    """The p99 of that."""
    return float(np.percentile(lateness_ms(time.time(), seconds, per_s), 99))


if __name__ == "__main__":
    serve_nothing(*sys.argv[1:])
