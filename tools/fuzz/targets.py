"""Each target yields whether its input was accepted, and raises at a wrong answer."""

import gzip
import io
import itertools
import json
import random
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from recservice.errors import DamagedFileError, InvalidInputError, NotFoundError
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Decoder
from recservice.formats.erasures import decode_erasures
from recservice.formats.files import ReadOptions, ReadReport, read_follows, stage_events
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.settings import FieldMapping
from recservice.formats.preview import explain_catalog
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.realtime.graph import GraphState, RealtimeGraph, Retention
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import texts_from_list
from recservice.limits import ITEMS
from recservice.offline.build.context import BuildOptions, build_context
from recservice.offline.derive.community_job import CommunityJob, derive_communities
from recservice.offline.derive.component import DeriveOptions
from recservice.offline.derive.edges import edges_in
from recservice.v1.catalog_pb2 import AUDIENCE_FOLLOWERS, ItemRecord
from recservice.v1.events_pb2 import Event, Follow
from tools.fuzz.mutation import mutated

Target = Callable[[random.Random, Path], Iterator[bool]]

_NOW_MS = 1_800_000_000_000
_IDS = ["7", "007", "ada", "é№", "9223372036854775808"]


class WrongAnswerError(Exception):
    pass


def _expect(holds: object, what: object) -> None:
    if not holds:
        raise WrongAnswerError(what)


def _decode(decoder: Decoder | CatalogDecoder, records: list[bytes]) -> Any:
    return decoder.decode(texts_from_list(records), np.full(len(records), _NOW_MS))


def records(rng: random.Random, _: Path) -> Iterator[bool]:
    """What is accepted must be what protobuf's or Python's own parser reads; and the records on
    either side must not suffer.
    """
    mapping = FieldMapping(user="user", item="item", time="time")
    while True:
        is_follow, is_json = rng.random() < 0.3, rng.random() < 0.5
        other, kind = ("influencer", Follow) if is_follow else ("item", Event)
        fields: dict[str, Any] = dict(zip(("user", other), rng.sample(_IDS, 2), strict=True))
        sound = kind(
            **fields, time={"seconds": 1_700_000_000, "nanos": 5_000_000}
        ).SerializeToString()
        if is_json:
            sound = json.dumps(fields | {"time": "2023-11-14T22:13:20.005Z"}).encode()
        is_mapped = is_json and not is_follow and rng.random() < 0.3
        decoder = Decoder(0, is_follow, mapping if is_mapped else None)
        events, *_ = _decode(decoder, [sound, record := mutated(rng, sound), sound])
        decode_erasures(texts_from_list([record]))
        found = np.column_stack([events.users, events.items]).tolist()
        expected, times_ms = [list(fields.values())] * 2, [1_700_000_000_005] * 2
        if len(found) > 2 and not record.startswith(b"\0"):  # That is a schema registry's frame.
            if record.lstrip(b"\xef\xbb\xbf \t\r\n" if is_json else b"").startswith(b"{"):
                read = json.loads(record.decode("utf-8-sig"))
                expected.insert(1, [str(read["user"]), str(read[other])])
            else:
                message = kind.FromString(record)
                expected.insert(1, [message.user, getattr(message, other)])
                time = message.time
                stated_ms = time.seconds * 1000 + time.nanos // 10**6
                _expect(
                    events.times_ms[1] == (stated_ms if message.HasField("time") else _NOW_MS),
                    record,
                )
                _expect(events.retracts[1] == message.retract, record)
        else:
            found = [found[0], found[-1]]
        keys = [
            keys_of(texts_from_list([id_.encode() for id_ in pair])).tolist() for pair in expected
        ]
        _expect(found == keys and events.times_ms[[0, -1]].tolist() == times_ms, record)
        yield len(events.users) > 2


def catalog(rng: random.Random, _: Path) -> Iterator[bool]:
    """A bad record must show nothing, and a good one must be what protobuf's or Python's own parser
    reads. The records on either side must not suffer.
    """
    paths = {name: f"after.{name}" for name in ("id", "author", "tags", "audience")}
    own = CatalogDecoder(ITEMS, 0)
    mapped = CatalogDecoder(ITEMS, 0, CatalogMapping.model_validate(paths))
    while True:
        id_, author, *tags = rng.sample(_IDS, 4)
        fields = {"id": id_, "author": author, "tags": tags, "audience": "followers"}
        message = ItemRecord(id=id_, author=author, tags=tags, audience=AUDIENCE_FOLLOWERS)
        decoder, sound = rng.choice(
            [
                (own, message.SerializeToString()),
                (own, json.dumps(fields).encode()),
                (mapped, json.dumps({"op": "c", "before": None, "after": fields}).encode()),
            ]
        )
        record = mutated(rng, sound)
        batch, _logged_ms, reasons, _alarms = _decode(decoder, [sound, record, sound])
        keys = keys_of(texts_from_list([each.encode() for each in (id_, author, *tags)])).tolist()
        intact = sum(
            [batch.ids[i], batch.authors[i], *batch.tags[start:end]] == keys
            for i, (start, end) in enumerate(itertools.pairwise(batch.tag_bounds))
        )
        _expect(intact >= 2 and reasons.keys() <= {1}, record)
        for read in explain_catalog(decoder, record, _NOW_MS).records:
            _expect(read.hidden or not reasons, record)
            if not read.hidden and not record.startswith(b"\0"):
                found = read.id, read.author, read.restricted
                _expect(found == _item_in(record, decoder is mapped), record)
        yield not reasons


def _item_in(record: bytes, is_mapped: bool) -> tuple[str, str | None, bool]:
    """The id and the author of a good record, and whether it is for followers."""
    if not is_mapped and record[:1] not in b"{ \t\r":
        item = ItemRecord.FromString(record)
        return item.id, item.author or None, item.audience == AUDIENCE_FOLLOWERS
    fields = json.loads(record)["after"] if is_mapped else json.loads(record)
    author = None if fields.get("author") in (None, "") else str(fields["author"])
    return str(fields["id"]), author, fields.get("audience") == "followers"


def _file_of(rng: random.Random, rows: list[dict[str, Any]]) -> tuple[bytes, int]:
    """Also how much of it must be left alone, for the first half of the rows to be as they were."""
    form = rng.choice([",", "\t", "json", "parquet"])
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), file := io.BytesIO(), write_page_checksum=True)
        return file.getvalue(), 0
    lines = [form.join(rows[0]), *(form.join(map(str, row.values())) for row in rows)]
    lines = list(map(json.dumps, rows)) if form == "json" else lines
    text = "\n".join([*lines, ""]).encode()
    if rng.random() < 0.25:
        return gzip.compress(text, mtime=0), 0
    return text, len("\n".join(lines[: len(lines) // 2 + 1])) + 1


def files(rng: random.Random, folder: Path) -> Iterator[bool]:
    while True:
        other, file = rng.choice(["influencer", "item"]), folder / "input"
        rows = [{"user": f"u{n}", other: f"i{n % 7}", "time": 1_700_000_000 + n} for n in range(40)]
        data, start = _file_of(rng, rows)
        file.write_bytes(mutated(rng, data, start))
        options = ReadOptions(skip_bad_rows=rng.random() < 0.3)
        try:
            if other == "item":
                with stage_events(file, options, ReadReport()) as staged:
                    batches = list(staged.batches(100))
            else:
                batches = list(read_follows(file, options, ReadReport()))
        except InvalidInputError:
            yield False
            continue
        found = [(row["user"], row[other]) for batch in batches for row in batch.to_pylist()]
        intact = (
            20 if start else 40 * data.startswith(b"\x1f\x8b")
        )  # Parquet's footer has no checksum.
        _expect(
            found[:intact] == [(row["user"], row[other]) for row in rows[:intact]],
            file.read_bytes(),
        )
        yield True


def _damaged_copies(rng: random.Random, sound: Path) -> Iterator[Path]:
    names = sorted(p.relative_to(sound) for p in sound.rglob("[!.]*") if p.is_file())
    while True:
        file = (copy := shutil.copytree(sound, sound.with_name("damaged"))) / rng.choice(names)
        data = file.read_bytes()
        file.unlink()
        if rng.random() < 0.95:
            other = (sound / rng.choice(names)).read_bytes()
            file.write_bytes(mutated(rng, data) if rng.random() < 0.9 else other)
        yield copy
        shutil.rmtree(copy)


def snapshots(rng: random.Random, folder: Path) -> Iterator[bool]:
    """A snapshot that opens must have just what was written."""

    def content(place: Path) -> object:
        snapshot = SnapshotStore(place).open(2)
        tables = [edges_in(each) for each in snapshot.contexts["follows"].partitions.values()]
        return (
            snapshot.manifest,
            tables,
            snapshot.models["default"].influences.vectors.matrix.values.tolist(),
        )

    pairs = list(itertools.permutations(_IDS, 2))
    follows = pa.record_batch(
        [*zip(*pairs, strict=True), [1.0] * len(pairs)], ["user", "influencer", "weight"]
    )
    build_context([follows], SnapshotStore(sound := folder / "sound"), BuildOptions(partitions=2))
    derive_communities(CommunityJob(), DeriveOptions(str(sound), "follows", "default", keep=1), map)
    expected = content(sound)
    for copy in _damaged_copies(rng, sound):
        try:
            _expect(content(copy) == expected, copy)
        except DamagedFileError, NotFoundError:
            yield False
        else:
            yield True


def segments(rng: random.Random, folder: Path) -> Iterator[bool]:
    """What is restored must be the start of what was saved, and all of it unless damage is told."""

    def content(state: GraphState | None) -> list[object]:
        return [
            (each.end, each.write(folder / "copy")) for each in (state.segments if state else ())
        ]

    graph, sound = RealtimeGraph(Retention(100), GraphState({})), folder / "sound"
    sound.mkdir()
    for offset in range(35):
        event = Event(user=rng.choice(_IDS), item=rng.choice(_IDS), retract=offset % 5 == 4)
        graph.add(_decode(Decoder(0), [event.SerializeToString()]).events, {0: offset + 1}, 0)
    Checkpoint(sound, "log").save(graph.state, "id")
    expected = content(Checkpoint(sound, "log").load().state)
    for copy in _damaged_copies(rng, sound):
        state, _, _, damage, _ = Checkpoint(copy, "log").load()
        found = content(state)
        _expect(found == expected[: len(found) if damage or not state else None], copy)
        yield found == expected


TARGETS: dict[str, tuple[Target, int]] = {
    "records": (records, 100),
    "catalog": (catalog, 50),
    "files": (files, 1),
    "snapshots": (snapshots, 3),
    "segments": (segments, 3),
}
"""Each with how many inputs it gets in a round."""
