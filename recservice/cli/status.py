"""`recservice status` and `recservice bad-records`."""

from collections.abc import Sequence
from typing import Annotated, Literal

from typer import Exit, Option

from recservice.cli import options, output
from recservice.cli.flag_groups import expand_flag_groups
from recservice.cli.output import count, when
from recservice.cli.progress import showing_progress
from recservice.client.clients import Client
from recservice.quoting import printable
from recservice.times import format_time
from recservice.v1.status_pb2 import (
    CatalogStatus,
    ErasuresStatus,
    FollowsStatus,
    GraphStatus,
    NodeState,
    NodeStatus,
    StatusResponse,
)


@expand_flag_groups
def status(
    *,
    wait: Annotated[
        bool, Option("--wait", help="Wait until all replicas serve the newest snapshot.")
    ] = False,
    connection: options.SlowConnection,
    as_json: options.Json = False,
) -> None:
    """Show what a server holds. Exits with 1 unless it is ready."""
    timeout_s = connection.timeout_s  # Only for --wait. A single call keeps the default timeout.
    with Client(connection.server) as client, showing_progress(client, _waiting):
        response = client.wait_until_ready(timeout_s) if wait else client.status()
    if as_json:
        output.print_json(response)
    else:
        _print_status(client.address, response)
    if not response.ready:
        raise Exit(1)


def _waiting(response: StatusResponse) -> str:
    return f"waiting for {' and '.join(response.waiting_for)}" * bool(response.waiting_for)


def _print_status(address: str, response: StatusResponse) -> None:
    state = ", but ".join(filter(None, ["ready" * response.ready, _waiting(response)]))
    print(f"RecService {response.release} at {address} is {printable(state)}.")
    if response.cluster.nodes:
        replicas = count(response.cluster.replicas, "replica")
        print(f"\nCluster {response.cluster.name}, {replicas} of each partition:")
        output.print_table(
            ["NODE", "HOST", "ZONE", "STATE", "PARTITIONS", "LEASES", "SNAPSHOT", "RELEASE"],
            map(_node_row, response.cluster.nodes),
        )
    if response.HasField("snapshot"):
        snapshot = response.snapshot
        parts = count(snapshot.partitions, "partition")
        print(f"\nSnapshot version {snapshot.version}, {parts}, made {when(snapshot.created)}:")
        output.print_table(
            ["CONTEXT", "USERS", "EDGES", "SIZE", "BUILT IN VERSION"],
            (
                [c.name, f"{c.users:,}", f"{c.edges:,}", output.size(c.size_bytes), c.built_in]
                for c in snapshot.contexts
            ),
        )
        for each in snapshot.derived:
            stale = " It is stale: derive it again." * each.stale
            print(f"Derived in version {each.built_in}: {each.name} ({each.kind}).{stale}")
    print()
    output.print_table(
        ["GRAPH", "EVENTS", "SIZE", "NEWEST", "HORIZON", "FRESH AS OF", "LAG", "BAD RECORDS"],
        map(_graph_row, response.graphs),
    )
    if response.follows:
        print()
        output.print_table(
            [
                "LIVE FOLLOWS",
                "SINCE",
                "CHANGES",
                "SIZE",
                "TOO OLD",
                "FRESH AS OF",
                "LAG",
                "BAD RECORDS",
            ],
            map(_follows_row, response.follows),
        )
    if response.catalog:
        _print_catalog(response.catalog)
    erased = response.erasures
    if erased.users or erased.items or erased.bad_records:
        bad = f", with {count(erased.bad_records, 'bad record')}" * bool(erased.bad_records)
        print(f"\nErased: {count(erased.users, 'user')} and {count(erased.items, 'item')}{bad}.")
    sources: list[GraphStatus | FollowsStatus | ErasuresStatus | CatalogStatus]
    sources = [*response.graphs, erased, *response.follows, *response.catalog]
    for source in sources:
        for gap in source.gaps:
            print(
                f"Gap in {source.topic}, partition {gap.partition}, noticed {when(gap.noticed)}: "
                f"offset {gap.wanted_offset} was gone; reading went on from {gap.resumed_offset}."
            )
    for problem in response.problems:
        print(f"Problem with {printable(problem)}")


def _node_row(node: NodeStatus) -> list[object]:
    state = NodeState.Name(node.state).removeprefix("NODE_STATE_").lower().replace("_", " ")
    return [
        node.address,
        node.host,
        node.zone or "-",
        state + ", draining" * node.draining + ", whole" * node.whole,
        len(node.partitions),
        len(node.leases),
        node.snapshot or "-",
        node.release or "-",
    ]


def _graph_row(graph: GraphStatus) -> list[str]:
    times = (graph.newest_event, graph.horizon, graph.fresh_as_of)
    known = map(graph.HasField, ("newest_event", "horizon", "fresh_as_of"))
    vectors = output.size(graph.vectors_size_bytes)
    return [
        graph.name,
        f"{graph.events:,}",
        output.size(graph.size_bytes) + f" + {vectors} of vectors" * bool(graph.vectors_size_bytes),
        *(when(time) if is_set else "-" for time, is_set in zip(times, known, strict=True)),
        f"{graph.lag:,}",
        f"{graph.bad_records:,}",
    ]


def _follows_row(live: FollowsStatus) -> list[str]:
    return [
        live.context + " (excluding)" * live.excluding,
        when(live.as_of) if live.HasField("as_of") else "-",
        f"{live.changes:,}",
        output.size(live.size_bytes),
        f"{live.too_old:,}",
        when(live.fresh_as_of) if live.HasField("fresh_as_of") else "-",
        f"{live.lag:,}",
        f"{live.bad_records:,}",
    ]


def _print_catalog(parts: Sequence[CatalogStatus]) -> None:
    print()
    output.print_table(
        ["CATALOG", "RECORDS", "MAX RECORDS", "SIZE", "FRESH AS OF", "LAG", "BAD RECORDS"],
        map(_catalog_row, parts),
    )
    for part in parts:
        if part.HasField("horizon"):
            before = format_time(part.horizon.ToMilliseconds())
            print(f"The records of {part.name} that are dated before {before} have been dropped.")
        if part.hides_unknown:
            print("An item with no record is hidden.")


def _catalog_row(part: CatalogStatus) -> list[str]:
    return [
        part.name,
        f"{part.records:,}",
        f"{part.max_records:,}" if part.max_records else "-",
        output.size(part.size_bytes),
        when(part.fresh_as_of) if part.HasField("fresh_as_of") else "-",
        f"{part.lag:,}",
        f"{part.bad_records:,}",
    ]


def bad_records(
    graph: options.Graph = None,
    context: Annotated[
        str | None, Option(metavar="NAME", help="Those of this context's topic.")
    ] = None,
    erasures: Annotated[bool, Option("--erasures", help="Those of the erasures' topic.")] = False,
    catalog: Annotated[
        Literal["items", "accounts"] | None, Option(help="Those of this part of the catalog.")
    ] = None,
    limit: Annotated[int | None, Option(min=0, show_default="20", help="How many.")] = None,
    server: options.Server = None,
    as_json: options.Json = False,
) -> None:
    """Show the latest records of the log that were set aside as invalid."""
    with Client(server) as client:
        records = client.list_bad_records(
            graph=graph, context=context, erasures=erasures, catalog=catalog, limit=limit
        )
    if as_json:
        output.print_json(records)
    elif records:
        output.print_table(
            ["PARTITION", "OFFSET", "NOTICED", "REASON", "VALUE"],
            (
                [
                    r.partition,
                    r.offset,
                    when(r.noticed),
                    r.reason,
                    r.value.decode(errors="backslashreplace"),
                ]
                for r in records
            ),
        )
    else:
        print("No records have been set aside.")
