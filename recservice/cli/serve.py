"""`recservice serve`, `recservice node` and `recservice proxy`."""

import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from recservice.cli import output
from recservice.errors import InvalidInputError
from recservice.limits import DEFAULT_ADDRESS, DEFAULT_CLUSTER, DEFAULT_REPLICAS

if TYPE_CHECKING:
    from recservice.settings.schema import Settings

# Any thread may receive a signal, but Python runs its handler only when the main thread wakes.
_SIGNAL_POLL_S = 0.2

Snapshots = Annotated[
    str | None, Option(metavar="DIR|URL", show_default="snapshots", help="The folder to watch.")
]
Data = Annotated[
    Path | None, Option(metavar="DIR", show_default="data", help="The server's own folder.")
]
Listen = Annotated[
    str | None, Option(metavar="HOST:PORT", show_default=DEFAULT_ADDRESS, help="For gRPC.")
]
Kafka = Annotated[str | None, Option(metavar="HOST:PORT", help="Brokers with the events.")]
ZooKeeper = Annotated[str | None, Option(metavar="HOST:PORT", help="Servers that coordinate.")]
Cluster = Annotated[
    str | None,
    Option(metavar="NAME", show_default=DEFAULT_CLUSTER, help="Which of ZooKeeper's clusters."),
]
Http = Annotated[
    str | None, Option(metavar="HOST:PORT", help="For health, metrics, JSON and the console.")
]
Open = Annotated[
    bool, Option("--allow-unauthenticated", help="Listen beyond loopback without tokens.")
]
Check = Annotated[
    bool, Option("--check", help="Only try out the settings and the connections, and exit.")
]
Config = Annotated[
    Path | None, Option(metavar="FILE", envvar="RECSERVICE_CONFIG", help="Settings, in TOML.")
]


def serve(
    snapshots: Snapshots = None,
    data: Data = None,
    listen: Listen = None,
    kafka: Kafka = None,
    http: Http = None,
    allow_unauthenticated: Open = False,
    config: Config = None,
    check: Check = False,
) -> None:
    """Answer queries from one process that holds every partition. Kafka is optional."""
    settings = _settings(
        config,
        http,
        allow_unauthenticated,
        snapshots=snapshots,
        data=data,
        listen=listen,
        kafka=kafka,
    )
    if settings.zookeeper:
        raise InvalidInputError(
            "The settings name ZooKeeper, but `serve` stands alone. Use `recservice node`."
        )
    _run(settings, check)


def node(
    snapshots: Snapshots = None,
    data: Data = None,
    listen: Listen = None,
    kafka: Kafka = None,
    zookeeper: ZooKeeper = None,
    cluster: Cluster = None,
    replicas: Annotated[
        int | None,
        Option(min=1, show_default=str(DEFAULT_REPLICAS), help="How many nodes hold a partition."),
    ] = None,
    zone: Annotated[
        str | None, Option(metavar="NAME", help="Replicas go to different zones.")
    ] = None,
    advertise: Annotated[
        str | None, Option(metavar="HOST:PORT", show_default="--listen", help="For the proxies.")
    ] = None,
    whole: Annotated[
        bool, Option("--whole", help="Also map every other partition, to run walks.")
    ] = False,
    http: Http = None,
    allow_unauthenticated: Open = False,
    config: Config = None,
    check: Check = False,
) -> None:
    """Join a cluster, and serve the partitions that it assigns."""
    places = {"snapshots": snapshots, "data": data, "listen": listen, "advertise": advertise}
    services = {"kafka": kafka, "zookeeper": zookeeper, "cluster": cluster}
    role = {"replicas": replicas, "zone": zone, "whole": whole or None}
    _run(
        _clustered(_settings(config, http, allow_unauthenticated, **places, **services, **role)),
        check,
    )


def proxy(
    listen: Listen = None,
    kafka: Kafka = None,
    zookeeper: ZooKeeper = None,
    cluster: Cluster = None,
    http: Http = None,
    allow_unauthenticated: Open = False,
    config: Config = None,
    check: Check = False,
) -> None:
    """Offer the API of `serve` in front of a cluster's nodes."""
    settings = _settings(
        config,
        http,
        allow_unauthenticated,
        listen=listen,
        kafka=kafka,
        zookeeper=zookeeper,
        cluster=cluster,
    )
    _run(_clustered(settings), check, as_proxy=True)


def _settings(config: Path | None, http: str | None, is_open: bool, **flags: Any) -> Settings:
    from recservice.settings.loading import load_settings

    flags |= {"http": http, "allow_unauthenticated": is_open or None}
    return load_settings(flags, os.environ, config)


def _clustered(settings: Settings) -> Settings:
    for name in ("kafka", "zookeeper"):
        if not getattr(settings, name):
            raise InvalidInputError(
                f"A cluster needs --{name} HOST:PORT. For one process, use `recservice serve`."
            )
    return settings


def _check(settings: Settings, as_proxy: bool) -> None:
    from recservice.server.preflight import preflight

    found = [("settings", True, "valid"), *preflight(settings, as_proxy)]
    rows = ([name, "ok" if is_sound else "FAILED", said] for name, is_sound, said in found)
    output.print_table(["PART", "STATE", ""], rows)
    raise Exit(0 if all(is_sound for _, is_sound, _ in found) else 1)


def _run(settings: Settings, only_check: bool, as_proxy: bool = False) -> None:
    from recservice.server.logs import log_to_stderr

    if only_check:
        _check(settings, as_proxy)
    log_to_stderr(settings.log_format)
    hangups = _queue_hangups()
    with until_stopped():
        from recservice.server.server import proxying, serving

        with (proxying if as_proxy else serving)(settings) as server:
            # A KeyboardInterrupt inside `Event.wait` can leave its lock in a broken state.
            while not server.workers.stopping.is_set():
                time.sleep(_SIGNAL_POLL_S)
                if not hangups.empty():
                    hangups.get()
                    server.reload()


def _queue_hangups() -> SimpleQueue[int]:
    """From now on, SIGHUP only adds to the queue, whose `put` is safe in a signal's handler."""
    hangups = SimpleQueue[int]()
    signal.signal(signal.SIGHUP, lambda number, _: hangups.put(number))
    signal.siginterrupt(signal.SIGHUP, False)  # Libraries in C may not expect EINTR.
    return hangups


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C or SIGTERM unwinds the block, and then ends the process with status 0."""
    try:
        yield
    except KeyboardInterrupt:
        sys.stdout.flush()
        # A thread may still be compiling, and the interpreter's teardown would crash it.
        os._exit(0)
