"""Prometheus metrics.

Latencies and errors are recorded as calls end. The other metrics are computed at each scrape,
mostly from the server's status.
"""

from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import Metric

from recservice.errors import RecServiceError
from recservice.node.node import Node
from recservice.proxy.proxy import Proxy
from recservice.server.admission import Admission
from recservice.settings.streams import STREAM_KINDS
from recservice.times import now_ms
from recservice.v1.status_pb2 import NodeState, StatusResponse

_BUCKETS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)

Samples = Iterable[tuple[dict[str, str], float]]
"""The labels and the value of each of a metric's samples."""


class Metrics:
    def __init__(
        self,
        node_or_proxy: Node | Proxy,
        status: Callable[[], StatusResponse],
        admission: Admission,
    ) -> None:
        self._node_or_proxy, self._status, self._admission = node_or_proxy, status, admission
        self._registry = registry = CollectorRegistry()
        seconds = Histogram(
            "recservice_call_seconds",
            "Calls that were answered.",
            ["method"],
            registry=registry,
            buckets=_BUCKETS_S,
        )
        errors = Counter(
            "recservice_call_errors",
            "Calls that failed or were refused.",
            ["method", "code"],
            registry=registry,
        )
        self._seconds, self._errors = cache(seconds.labels), cache(errors.labels)
        ProcessCollector(registry=registry)
        registry.register(self)

    def answered(self, method: str, seconds: float) -> None:
        self._seconds(method).observe(seconds)

    def failed(self, method: str, code: str) -> None:
        self._errors(method, code).inc()

    def text(self) -> bytes:
        """All metrics, in Prometheus's text format."""
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """The metrics that are computed at each scrape. The registry calls this."""
        status = self._status()
        limits = [({"kind": name}, limit) for name, limit in self._admission.by_name.items()]
        yield _gauge("ready", "Whether it answers queries.", [({}, status.ready)])
        yield _gauge("problems", "The faults that Status lists.", [({}, len(status.problems))])
        subjects = {problem.partition(": ")[0] for problem in status.problems}
        shown = [({"subject": subject}, 1) for subject in sorted(subjects)]
        yield _gauge("problem", "It is 1 for each fault that Status lists.", shown)
        in_flight = [(labels, limit.in_flight) for labels, limit in limits]
        yield _gauge("in_flight", "Calls that have a place.", in_flight)
        max_in_flight = [(labels, limit.max_in_flight) for labels, limit in limits]
        yield _gauge("in_flight_limit", "The places.", max_in_flight)
        if isinstance(self._node_or_proxy, Node):
            yield from _stream_metrics(status)
            yield from _snapshot_metrics(status)
            yield from _standing_query_metrics(self._node_or_proxy)
        else:
            yield from _cluster_metrics(status)


def _gauge(name: str, help: str, samples: Samples, kind: str = "gauge") -> Metric:
    metric = Metric(f"recservice_{name}", help, kind)
    for labels, value in samples:
        metric.add_sample(metric.name + "_total" * (kind == "counter"), labels, float(value))
    return metric


def _counter(name: str, help: str, samples: Samples) -> Metric:
    return _gauge(name, help, samples, "counter")


def _ages(parts: Iterable[tuple[dict[str, str], Any]], field: str) -> Samples:
    """For each message that has the timestamp `field` set, the seconds since that time."""
    known = ((labels, getattr(part, field)) for labels, part in parts if part.HasField(field))
    return [(labels, max(now_ms() - time.ToMilliseconds(), 0) / 1000) for labels, time in known]


def _stream_metrics(status: StatusResponse) -> Iterator[Metric]:
    graphs = [({"graph": each.name}, each) for each in status.graphs]
    streams = [
        ({"feed": kind.subject(name)}, stream)
        for kind in STREAM_KINDS
        for name, stream in kind.statuses(status).items()
    ]
    # A graph is left out until it has caught up, or a start would look like a burst of records.
    read = [(labels, graph.position) for labels, graph in graphs if graph.HasField("fresh_as_of")]
    yield _counter("ingested_records", "Records read from a graph's topic.", read)
    yield _gauge("graph_events", "Events in the window.", [(k, g.events) for k, g in graphs])
    sizes = [(labels, graph.size_bytes + graph.vectors_size_bytes) for labels, graph in graphs]
    yield _gauge("graph_bytes", "A graph's memory, with its item vectors.", sizes)
    yield _gauge("last_event_age_seconds", "Of the newest event.", _ages(graphs, "newest_event"))
    yield _gauge("lag_records", "Records yet to be read.", [(k, s.lag) for k, s in streams])
    yield _gauge("lag_seconds", "Since it last had the whole log.", _ages(streams, "fresh_as_of"))
    yield _counter("bad_records", "Records set aside.", [(k, f.bad_records) for k, f in streams])
    yield _counter("gaps", "Losses of records from a log.", [(k, s.gap_count) for k, s in streams])
    ahead = [(k, s.dated_ahead) for k, s in streams if hasattr(s, "dated_ahead")]
    yield _counter("dated_ahead", "Records dated after the time when they were logged.", ahead)
    shares = [({"context": f.context}, f.changes / f.max_changes) for f in status.follows]
    yield _gauge("live_follows_ratio", "Live follows held, over the most allowed.", shares)
    parts = [({"part": each.name}, each) for each in status.catalog]
    yield _gauge("catalog_records", "Ids that have a record.", [(k, c.records) for k, c in parts])
    yield _gauge("catalog_bytes", "The records' memory.", [(k, c.size_bytes) for k, c in parts])
    shares = [({}, c.records / c.max_records) for _, c in parts if c.max_records]
    yield _gauge("catalog_items_ratio", "Item records held, over the most allowed.", shares)


def _snapshot_metrics(status: StatusResponse) -> Iterator[Metric]:
    yield _gauge("snapshot_version", "The one served.", [({}, status.snapshot.version)])
    yield _gauge(
        "snapshot_age_seconds", "Since it was made.", _ages([({}, status.snapshot)], "created")
    )


def _standing_query_metrics(node: Node) -> Iterator[Metric]:
    held = [lease for lease in node.reconciler.leases.held.values() if lease.is_valid()]
    yield _gauge("leases", "Those that this node holds.", [({}, len(held))])
    queries = []
    with suppress(RecServiceError):  # An outage of ZooKeeper must not fail the whole scrape.
        queries = [({"query": each.query.name}, each) for each in node.standing.all()]
    emitted = [(labels, query.candidates_emitted) for labels, query in queries]
    yield _counter("candidates", "Emitted for a standing query, by the whole cluster.", emitted)
    behind = [(labels, query.lag) for labels, query in queries]
    yield _gauge("standing_lag_records", "Records that it has yet to see.", behind)


def _cluster_metrics(status: StatusResponse) -> Iterator[Metric]:
    nodes, partitions = status.cluster.nodes, range(status.snapshot.partitions)
    states = Tally(int(node.state) for node in nodes)
    named = {name.removeprefix("NODE_STATE_").lower(): n for name, n in NodeState.items() if n}
    yield _gauge("nodes", "By state.", [({"state": name}, states[n]) for name, n in named.items()])
    replicas = Tally(partition for node in nodes for partition in node.partitions)
    short = sum(replicas[partition] < status.cluster.replicas for partition in partitions)
    yield _gauge("partitions_short_of_replicas", "With fewer than are wanted.", [({}, short)])
    free = set(partitions).difference(*(node.leases for node in nodes))
    yield _gauge("partitions_without_lease", "No one emits their candidates.", [({}, len(free))])
