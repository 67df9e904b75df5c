"""Standing queries: the rate of evaluation, the time to a candidate, and a large fan-out."""

import itertools
import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from confluent_kafka import Consumer, Producer, TopicPartition

from recservice import Client, Event
from recservice.kernels.compiler import I64
from recservice.kernels.texts import texts_to_list
from recservice.times import parse_time, to_ms
from tools.benchmark.bench import Bench, Figure, own_process, serialize_events
from tools.benchmark.served import kafka, load, service
from tools.processes import RECSERVICE

POPULAR = {"name": "popular", "min_influencers": 3, "window": "10m", "trigger": {}}
LIVE = {"name": "live", "context": "fans", "trigger": {"actions": ["live"]}}
EVENTS_PER_S = 5000
RATE_EVENTS = 1_000_000
FAN_OUTS = (100_000, 1_000_000)

_DAY_MS = 86_400_000


def next_day(bench: Bench, count: int) -> I64:
    """The workload's first events again, a day later and on new items."""
    events = bench.events()[:count]
    events[:, 1] ^= 1 << 61
    events[:, 3] += _DAY_MS
    return events


def _wait_for(client: Client, name: str, events: int) -> None:
    while client.get_standing_query(name).events_seen < events:
        time.sleep(0.02)


def _rate(bench: Bench) -> Iterator[Figure]:
    data, events = (
        shutil.copytree(bench.data, bench.scratch / "standing"),
        next_day(bench, RATE_EVENTS),
    )
    calls = [
        serialize_events(part).data.tobytes()
        for part in np.array_split(events, len(events) // 1000)
    ]
    os.sync()
    with service.running_server(bench, data) as (_, client):
        client.wait_until_ready()
        client.add_standing_query(POPULAR)
        started = time.perf_counter()
        for request in calls:
            client.call("Publish", request)
        _wait_for(client, "popular", len(events))
        rate = len(events) / (time.perf_counter() - started)
        yield Figure(
            "3 influencers in 10 minutes, evaluated and delivered",
            rate,
            "events/s",
            at_least=20_000,
        )
        emitted = client.get_standing_query("popular").candidates_emitted
        yield Figure("Its candidates", emitted / len(events), "an event")


def _stream(bench: Bench, broker: str) -> I64:
    """Send events at a steady rate. Returns when each was handed to the producer, in µs."""
    events = next_day(bench, round(EVENTS_PER_S * bench.load_s))
    values, sent_us = texts_to_list(serialize_events(events)), np.zeros(len(events), np.int64)
    producer, tick = Producer({"bootstrap.servers": broker, "linger.ms": 2}), EVENTS_PER_S // 100
    producer.list_topics(load.TOPIC, timeout=30)
    started = time.time()
    for at in range(0, len(values), tick):
        time.sleep(max(started + at / EVENTS_PER_S - time.time(), 0))
        sent_us[at : at + tick] = time.time_ns() // 1000
        for value in values[at : at + tick]:
            producer.produce(load.TOPIC, value)
        producer.poll(0)
    producer.flush(30)
    return sent_us


def _latency(bench: Bench, client: Client, broker: str) -> Iterator[Figure]:
    """From handing the last event of a match to a producer, until a consumer has its candidate."""
    topic = client.add_standing_query(POPULAR).registration.query.output.topic
    consumer = Consumer(
        {"bootstrap.servers": broker, "group.id": "benchmark", "fetch.wait.max.ms": 10}
    )
    arrivals: list[tuple[int, bytes]] = []
    with closing(consumer), own_process() as process:
        consumer.assign([TopicPartition(topic, partition, 0) for partition in range(4)])
        streaming, quiet_at = process.submit(_stream, bench, broker), float("inf")
        while time.time() < quiet_at:
            records = consumer.consume(10_000, 0.005)
            arrivals += [(time.time_ns() // 1000, record.value() or b"") for record in records]
            quiet_at = min(quiet_at, time.time() + 3) if streaming.done() else quiet_at
        sent_us = streaming.result()
    emitted = client.get_standing_query("popular").candidates_emitted
    if len(arrivals) != emitted:
        raise RuntimeError(f"{len(arrivals)} of {emitted} candidates arrived.")
    events = next_day(bench, len(sent_us)).tolist()
    sent = {
        (user, item, at): us
        for (user, item, _, at), us in zip(events, sent_us.tolist(), strict=True)
    }
    millis = []
    for arrived_us, value in arrivals:
        candidate = json.loads(value)
        causes = (
            (int(proof["user"]), int(candidate["item"]), to_ms(parse_time(proof["time"])))
            for proof in candidate["influencers"]
        )
        millis.append((arrived_us - max(sent[cause] for cause in causes)) / 1000)
    case = f"Event to candidate at {EVENTS_PER_S:,} events/s"
    yield Figure(f"{case}, median", float(np.median(millis)), "ms", at_most=100)
    yield Figure(f"{case}, p99", float(np.percentile(millis, 99)), "ms", at_most=500)


def _add_stars(bench: Bench) -> None:
    """A copy of the follows as the context `fans`, in which account N has N more followers."""
    follows = pq.read_table(bench.workload / "follows.parquet")
    users = np.unique(follows["user"].to_numpy())
    stars = [pa.table({"user": np.resize(users, n), "influencer": np.full(n, n)}) for n in FAN_OUTS]
    pq.write_table(pa.concat_tables([follows, *stars]), bench.scratch / "fans.parquet")
    flags = ["--out", str(bench.snapshots), "--context", "fans"]
    subprocess.run(
        [*RECSERVICE, "build", bench.scratch / "fans.parquet", *flags],
        check=True,
        stdout=subprocess.DEVNULL,
    )
    os.sync()


def own_megabytes(pid: int) -> float:
    """Resident, without the files that it maps."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) * 1024 / 1e6


def _fan_out(bench: Bench, client: Client, pid: int) -> Iterator[Figure]:
    """From publishing the event until the broker has acknowledged the last candidate."""
    client.add_standing_query(LIVE)
    requests, call = bench.recommend_requests(), service.query_call(client, "Recommend")
    items, asked = itertools.count(), itertools.cycle(requests)

    def go_live(star: int) -> float:
        started, item = time.perf_counter(), next(items)
        client.publish([Event(star, item, "live")])
        _wait_for(client, "live", item + 1)
        return time.perf_counter() - started

    call(requests[0])
    go_live(0)  # An account without followers, to have the item side built.
    for followers, repeats in zip(FAN_OUTS, (10, 2), strict=True):
        before, millis, peak_mb = client.get_standing_query("live").candidates_emitted, [], 0.0
        with ThreadPoolExecutor(1) as pool:
            going = [pool.submit(go_live, followers) for _ in range(repeats)]
            due = time.time()
            while not going[-1].done():
                time.sleep(max((due := due + 1 / service.QUERIES_PER_S) - time.time(), 0))
                call(next(asked))
                millis.append((time.time() - due) * 1000)
                peak_mb = max(peak_mb, own_megabytes(pid))
        emitted = (client.get_standing_query("live").candidates_emitted - before) // repeats
        case, is_target = f"Fan-out to {emitted:,} followers", followers == FAN_OUTS[0]
        slowest = max(future.result() for future in going)
        yield Figure(
            f"{case}, slowest of {repeats}", slowest, "s", at_most=1 if is_target else None
        )
        p99 = float(np.percentile(millis, 99))
        yield Figure(
            f"{case}, Recommend meanwhile, p99", p99, "ms", at_most=13 if is_target else None
        )
        yield Figure(f"{case}, the server's own memory at most", peak_mb, "MB")


def standing(bench: Bench) -> Iterator[Figure]:
    yield from _rate(bench)
    with kafka.server_with_window(bench) as (broker, _, client):
        yield from _latency(bench, client, broker)
    with own_process() as process:
        process.submit(_add_stars, bench).result()
    with kafka.server_with_window(bench) as (_, server, client):
        yield from _fan_out(bench, client, server.child.pid)
