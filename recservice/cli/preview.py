"""`recservice preview`."""

import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from recservice.cli import options, output, serve
from recservice.errors import InvalidInputError
from recservice.limits import DEFAULT_GRAPH
from recservice.quoting import printable
from recservice.times import format_time, now_ms

if TYPE_CHECKING:
    from recservice.formats.decoding import Alarm
    from recservice.formats.preview import Outcome, ReadEvent
    from recservice.settings.schema import Settings

_SHOWN_CHARACTERS = 100


class _Record(NamedTuple):
    place: dict[str, int]
    value: bytes
    logged_ms: int


def preview(
    file: Annotated[
        Path | None,
        Argument(help="Records, one to a line; - is standard input. Default: the topic's last."),
    ] = None,
    graph: options.Graph = None,
    context: Annotated[
        str | None, Option(metavar="NAME", help="Read follows, as this context does.")
    ] = None,
    config: serve.Config = None,
    kafka: serve.Kafka = None,
    limit: Annotated[int, Option(min=1, max=100_000, help="How many records to show.")] = 10,
    as_json: options.Json = False,
) -> None:
    """Show how a graph or a context would read a few records. Needs no server."""
    from recservice.formats.preview import alarms_of, explain
    from recservice.settings.loading import load_settings

    if graph and context:
        raise InvalidInputError("Pass --graph or --context, not both.")
    settings = load_settings({"kafka": kafka}, os.environ, config)
    if settings.registry:  # Otherwise one record with an unknown schema would stall the preview.
        settings.registry.waits_for_unknown_schemas = False
    source = (
        settings.context_stream(context)
        if context
        else settings.graph_stream(graph or DEFAULT_GRAPH)
    )
    records = _from_file(file, limit) if file else _from_kafka(settings, source.topic.name, limit)
    read = [
        (
            record,
            explain(source.decoder, record.value, record.logged_ms),
            [
                alarm
                for alarm in alarms_of(source.decoder, record.value, record.logged_ms)
                if context or alarm.concerns_graphs
            ],
        )
        for record in records
    ]
    if as_json:
        output.print_json([_as_dict(*each, bool(context)) for each in read])
        return
    for each in read:
        _print(*each, bool(context))
    outcomes = [outcome for _, outcome, _ in read]
    given = sum(len(outcome.events) for outcome in outcomes)
    print(
        f"{output.count(len(read), 'record')}: "
        f"{output.count(given, 'follow' if context else 'event')}, "
        f"{sum(bool(outcome.skipped) for outcome in outcomes):,} skipped, "
        f"{sum(bool(outcome.bad) for outcome in outcomes):,} bad."
    )


def _from_file(file: Path, limit: int) -> Iterator[_Record]:
    with nullcontext(sys.stdin.buffer) if str(file) == "-" else file.open("rb") as lines:
        for number, line in enumerate(itertools.islice(lines, limit), 1):
            value = line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
            yield _Record({"line": number}, value, now_ms())


def _from_kafka(settings: "Settings", topic: str, limit: int) -> list[_Record]:
    from recservice.kernels.texts import texts_to_list
    from recservice.log.window import read_between
    from recservice.node.backends import open_kafka

    if not settings.kafka:
        raise InvalidInputError(f"Name a file of records, or pass --kafka to read {topic}.")
    records: list[_Record] = []
    with closing(open_kafka(settings)) as log:
        starts, ends, offsets = log.starts(topic), log.readable_ends(topic), limit
        # Transaction markers and compaction leave fewer records than offsets.
        while len(records) < limit and any(ends[p] > starts.get(p, 0) for p in ends):
            start = {p: max(starts.get(p, 0), end - offsets) for p, end in ends.items()}
            for batch in read_between(log, topic, start, ends):
                for index, value in enumerate(texts_to_list(batch.values)):
                    partition, offset = batch.partition_and_offset(index)
                    place = {"partition": partition, "offset": offset}
                    records.append(_Record(place, value, int(batch.logged_ms[index])))
            ends, offsets = start, 2 * offsets
    return sorted(records, key=lambda record: (record.logged_ms, record.place["offset"]))[-limit:]


def _fields(event: "ReadEvent", follows: bool) -> dict[str, Any]:
    own: dict[str, Any] = {"item": event.item, "action": event.action}
    if follows:
        own = {"influencer": event.item, "weight": event.weight}
    return {"user": event.user, **own, "time": format_time(event.time_ms), "retract": event.retract}


def _text(record: _Record) -> str:
    return record.value.decode(errors="backslashreplace")


def _as_dict(
    record: _Record, outcome: "Outcome", alarms: Sequence["Alarm"], follows: bool
) -> dict[str, Any]:
    return record.place | {
        "value": _text(record),
        "follows" if follows else "events": [_fields(event, follows) for event in outcome.events],
        "skipped": outcome.skipped or None,
        "bad": outcome.bad or None,
        "alarms": [alarm.message for alarm in alarms],
    }


def _print(record: _Record, outcome: "Outcome", alarms: Sequence["Alarm"], follows: bool) -> None:
    place = ", ".join(f"{name} {number}" for name, number in record.place.items())
    text = _text(record)
    cut = text[:_SHOWN_CHARACTERS] + "..." * (len(text) > _SHOWN_CHARACTERS)
    lines = [f"{place}: {cut or '(empty)'}"]
    for event in outcome.events:
        fields = _fields(event, follows)
        mark = "  retract" * fields.pop("retract")
        lines.append("".join(f"  {name}={value}" for name, value in fields.items()) + mark)
    if not outcome.events:
        lines.append(f"  bad: {outcome.bad}" if outcome.bad else f"  skipped: {outcome.skipped}")
    lines += [f"  alarm: {alarm.message}" for alarm in alarms]
    print("\n".join(map(printable, lines)))
