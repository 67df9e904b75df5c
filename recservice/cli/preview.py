"""`recservice preview`."""

import itertools
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from typer import Argument, Option

from recservice.cli import options, output, serve
from recservice.errors import InvalidInputError
from recservice.limits import ACCOUNTS, DEFAULT_GRAPH
from recservice.quoting import printable
from recservice.times import format_time, now_ms

if TYPE_CHECKING:
    from recservice.formats.catalog_decoding import CatalogDecoder
    from recservice.formats.decoding import Decoder
    from recservice.formats.preview import ReadEvent, ReadRecord
    from recservice.settings.schema import Settings

_SHOWN_CHARACTERS = 100


class _Record(NamedTuple):
    place: dict[str, int]
    value: bytes
    logged_ms: int


class _Reading(NamedTuple):
    """What became of a record."""

    record: _Record
    given: list[dict[str, Any]]
    """The fields of each event, follow, item or account."""
    skipped: str
    bad: str
    alarms: list[str]


def preview(
    file: Annotated[
        Path | None,
        Argument(help="Records, one to a line; - is standard input. Default: the topic's last."),
    ] = None,
    graph: options.Graph = None,
    context: Annotated[
        str | None, Option(metavar="NAME", help="Read follows, as this context does.")
    ] = None,
    catalog: Annotated[
        Literal["items", "accounts"] | None,
        Option(help="Read the records of items or of accounts, as the catalog does."),
    ] = None,
    config: serve.Config = None,
    kafka: serve.Kafka = None,
    limit: Annotated[int, Option(min=1, max=100_000, help="How many records to show.")] = 10,
    as_json: options.Json = False,
) -> None:
    """Show how a graph, a context or the catalog would read a few records. Needs no server."""
    from recservice.settings.loading import load_settings

    if graph and context:
        raise InvalidInputError("Pass --graph or --context, not both.")
    if catalog and (graph or context):
        raise InvalidInputError("Pass --catalog without --graph or --context.")
    settings = load_settings({"kafka": kafka}, os.environ, config)
    if settings.registry:  # Otherwise one record with an unknown schema would stall the preview.
        settings.registry.waits_for_unknown_schemas = False

    def records_of(topic: str) -> Iterable[_Record]:
        return _from_file(file, limit) if file else _from_kafka(settings, topic, limit)

    if catalog:
        part, noun = settings.catalog_stream(catalog), catalog.removesuffix("s")
        read = [_read_for_catalog(part.decoder, each) for each in records_of(part.topic.name)]
    else:
        source = (
            settings.context_stream(context)
            if context
            else settings.graph_stream(graph or DEFAULT_GRAPH)
        )
        noun = "follow" if context else "event"
        read = [
            _read(source.decoder, each, bool(context)) for each in records_of(source.topic.name)
        ]
    if as_json:
        output.print_json([_as_dict(each, noun) for each in read])
        return
    for each in read:
        _print(each)
    print(
        f"{output.count(len(read), 'record')}: "
        f"{output.count(sum(len(each.given) for each in read), noun)}, "
        f"{sum(bool(each.skipped) for each in read):,} skipped, "
        f"{sum(bool(each.bad) for each in read):,} bad."
    )


def _read(decoder: Decoder, record: _Record, follows: bool) -> _Reading:
    from recservice.formats.preview import alarms_of, explain

    events, skipped, bad = explain(decoder, record.value, record.logged_ms)
    alarms = alarms_of(decoder, record.value, record.logged_ms)
    messages = [alarm.message for alarm in alarms if follows or alarm.concerns_graphs]
    return _Reading(record, [_fields(event, follows) for event in events], skipped, bad, messages)


def _read_for_catalog(decoder: CatalogDecoder, record: _Record) -> _Reading:
    from recservice.formats.preview import alarms_of, explain_catalog

    records, skipped, bad = explain_catalog(decoder, record.value, record.logged_ms)
    messages = [alarm.message for alarm in alarms_of(decoder, record.value, record.logged_ms)]
    given = [_catalog_fields(each, decoder.part) for each in records]
    return _Reading(record, given, skipped, bad, messages)


def _from_file(file: Path, limit: int) -> Iterator[_Record]:
    with nullcontext(sys.stdin.buffer) if str(file) == "-" else file.open("rb") as lines:
        for number, line in enumerate(itertools.islice(lines, limit), 1):
            value = line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
            yield _Record({"line": number}, value, now_ms())


def _from_kafka(settings: Settings, topic: str, limit: int) -> list[_Record]:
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


def _fields(event: ReadEvent, follows: bool) -> dict[str, Any]:
    own: dict[str, Any] = {"item": event.item, "action": event.action}
    if follows:
        own = {"influencer": event.item, "weight": event.weight}
    return {"user": event.user, **own, "time": format_time(event.time_ms), "retract": event.retract}


def _catalog_fields(record: ReadRecord, part: str) -> dict[str, Any]:
    own: dict[str, Any] = {}
    if part == ACCOUNTS:
        own = {"unlisted": record.restricted}
    elif not record.hidden:
        own = {
            "author": record.author,
            "created": format_time(record.created_ms),
            "tags": record.tags,
            "audience": "followers" if record.restricted else "everyone",
        }
    order = {"time": format_time(record.time_ms), "sequence": record.sequence}
    return {"id": record.id, **own, **order, "hidden": record.hidden}


def _text(record: _Record) -> str:
    return record.value.decode(errors="backslashreplace")


def _as_dict(reading: _Reading, noun: str) -> dict[str, Any]:
    return reading.record.place | {
        "value": _text(reading.record),
        f"{noun}s": reading.given,
        "skipped": reading.skipped or None,
        "bad": reading.bad or None,
        "alarms": reading.alarms,
    }


def _print(reading: _Reading) -> None:
    place = ", ".join(f"{name} {number}" for name, number in reading.record.place.items())
    text = _text(reading.record)
    cut = text[:_SHOWN_CHARACTERS] + "..." * (len(text) > _SHOWN_CHARACTERS)
    lines = [f"{place}: {cut or '(empty)'}", *map(_line, reading.given)]
    if reading.bad or reading.skipped:
        lines.append(f"  bad: {reading.bad}" if reading.bad else f"  skipped: {reading.skipped}")
    lines += [f"  alarm: {alarm}" for alarm in reading.alarms]
    print("\n".join(map(printable, lines)))


def _line(fields: dict[str, Any]) -> str:
    """The fields that have a value, and then the names of the flags that are on."""
    values = (
        f"  {name}={','.join(value) if type(value) is list else value}"
        for name, value in fields.items()
        if type(value) is not bool and value not in (None, [])
    )
    return "".join([*values, *(f"  {name}" for name, value in fields.items() if value is True)])
