"""A call through the proxy, beside an empty one through an empty proxy; and the assignment."""

import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

from recservice import Client
from recservice.cluster.assignment import Location, assign
from tools.benchmark.bench import Bench, Figure, count_sum, time_each
from tools.benchmark.served import kafka, service
from tools.benchmark.served.batches import batches
from tools.benchmark.served.fronts import IN_FLIGHT, Front, busy_us, empty_front, with_tokens
from tools.benchmark.served.native_load import RECOMMEND, Target
from tools.processes import RECSERVICE, Process, free_port, start_server
from tools.servers.zookeeper import start_zookeeper

_PASSES = 4


def _start_cluster(bench: Bench, running: ExitStack, count: int) -> tuple[Client, list[Process]]:
    """Nodes that share out the partitions, and each hold the workload's events."""
    folder = Path(tempfile.mkdtemp(dir=bench.scratch))
    broker = running.enter_context(kafka.start_broker(folder))
    zookeeper = running.enter_context(start_zookeeper(folder))
    config = folder / "settings.toml"
    config.write_text(f"replicas = 1\n[graphs.engagements]\nmax_events = {bench.event_count}")
    flags = ["--kafka", broker, "--zookeeper", zookeeper.address, "--config", config]
    nodes = []
    for data in (folder / f"node-{number}" for number in range(count)):
        kafka.copy_window(bench, data, broker)
        node = running.enter_context(start_server(bench.snapshots, data, *flags, command="node"))
        running.enter_context(Client(node.address)).wait_until_ready()
        nodes.append(node)
    port = free_port()
    command = [*RECSERVICE, "proxy", "--listen", f"127.0.0.1:{port}", *flags]
    proxy = running.enter_context(Process(port, folder / "proxy.log", *command))
    client = running.enter_context(Client(proxy.address))
    client.wait_until_ready()
    return client, [*nodes, proxy]


def proxy(bench: Bench) -> Iterator[Figure]:
    requests = bench.recommend_requests()
    with ExitStack() as running:
        client, servers = _start_cluster(bench, running, 2)
        empty = running.enter_context(service.start_empty(bench))
        through = running.enter_context(service.start_empty(bench, empty.address))
        floor, medians = service.in_turns(bench, client, through)
        yield Figure("Empty call through an empty proxy, median", floor, "µs")
        for name, median in medians.items():
            yield Figure(f"{name} through the proxy, median", median, "µs")
            yield Figure(
                f"{name}, time against that empty call", median / floor, "times", at_most=2
            )
        answers = time_each(service.query_call(client, "Recommend"), requests, passes=1)[1]
        yield Figure("Recommend through the proxy, check value", count_sum(answers), "")
        call = service.query_call(client, "Batch")
        yield from batches(bench, call, servers, "through the proxy to two nodes")
    with ExitStack() as running:  # With two nodes, one caller already keeps two cores busy.
        client, servers = _start_cluster(bench, running, 1)
        call = service.query_call(client, "Batch")
        yield from batches(bench, call, servers, "through the proxy to one node")


def proxy_cost(bench: Bench) -> Iterator[Figure]:
    """The proxy's own processor time for a call. It and its node have the same library."""
    requests = bench.recommend_requests()
    for library in ("grpcio", "h2corn"):
        with ExitStack() as running:
            running.enter_context(with_tokens())
            running.enter_context(patch.dict(os.environ, RECSERVICE_GRPC_SERVER=library))
            client, (_, server) = _start_cluster(bench, running, 1)
            sides = (
                Front(Target(client.address, RECOMMEND, requests), server),
                empty_front(bench, running),
            )
            turns = [[busy_us(side, len(requests)) for side in sides] for _ in range(1 + _PASSES)]
        (cost_us, per_s), (unit_us, _) = np.mean(turns[1:], axis=0)
        case = f"A proxy on {library}"
        yield Figure(f"{case}, processor time", cost_us, "µs")
        yield Figure(
            f"{case}, in empty calls of {unit_us:.0f} µs", cost_us / unit_us, "", at_most=2
        )
        yield Figure(f"{case}, with {IN_FLIGHT} in flight", per_s, "queries/s")


def assignment(_: Bench) -> Iterator[Figure]:
    """256 partitions in 2 replicas on 128 nodes in 3 zones, which each node leaves in its turn."""
    places = {f"node-{n}": Location(f"zone-{n % 3}", f"host-{n}") for n in range(128)}
    before = assign([[]] * 256, places, 2)
    shares = Counter(node for nodes in before for node in nodes)
    spreads, moves, millis = [], [], []
    for leaver in places:
        started = time.perf_counter()
        after = assign(before, {node: places[node] for node in places.keys() - {leaver}}, 2)
        millis.append((time.perf_counter() - started) * 1000)
        loads = Counter(node for nodes in after for node in nodes)
        spreads.append(int(np.ptp([loads[node] for node in places if node != leaver])))
        moved = sum(len(set(new) - set(old)) for old, new in zip(before, after, strict=True))
        moves.append(moved / shares[leaver])
    case = "Assignment of 256 partitions when one of 128 nodes leaves"
    yield Figure(f"{case}, loads differ by", max(spreads), "", at_most=1)
    yield Figure(f"{case}, replicas moved against its share", max(moves), "times", at_most=2)
    yield Figure(f"{case}, median", float(np.median(millis)), "ms")
