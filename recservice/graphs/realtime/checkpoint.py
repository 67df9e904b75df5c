"""Saving a real-time graph to disk, so that a restart replays only the rest of the log.

A checkpoint is a folder with one array file for each segment, and `checkpoint.json`, which lists
them with their log positions.
"""

from pathlib import Path
from typing import NamedTuple

from recservice.errors import DamagedFileError, InvalidInputError
from recservice.graphs.realtime.graph import GraphState, Retention
from recservice.graphs.realtime.segment import Epochs, Segment
from recservice.storage.disk import LaterFormatError, read_document, write_document

FORMAT_VERSION = 1

_DOCUMENT = "checkpoint.json"
_PLAIN_FIELDS = ("horizon_ms", "newest_ms", "dropped", "opened_ms")


class LoadedCheckpoint(NamedTuple):
    state: GraphState | None  # None if there is no checkpoint, or its list of segments is damaged.
    topic_id: str
    epochs: Epochs
    damage: DamagedFileError | None = None
    """If a file is damaged, `state` has only the segments before it. The log has the rest."""
    retention: Retention | None = None
    """The retention that the graph had. Release 0.1 did not save it."""


def saved_source(folder: Path) -> str:
    """The log and topic that a folder's checkpoint is of. It is empty if there is no checkpoint."""
    document = folder / _DOCUMENT
    return read_document(document, FORMAT_VERSION)["source"] if document.exists() else ""


class Checkpoint:
    """The checkpoint folder of one graph. Only one thread at a time may use it."""

    def __init__(self, folder: Path, source: str) -> None:
        """`source` names the log and the topic, since the saved positions are valid only there."""
        self._folder, self._source = folder, source
        self._document = folder / _DOCUMENT
        self._checksums: dict[str, str] = {}

    def load(self) -> LoadedCheckpoint:
        if not self._document.exists():
            return LoadedCheckpoint(None, "", {})
        try:
            saved = read_document(self._document, FORMAT_VERSION)
        except LaterFormatError:
            # Treated as damage, this checkpoint would be overwritten by the next save, and its
            # segments deleted, though the log may no longer have their events.
            raise
        except DamagedFileError as error:
            return LoadedCheckpoint(None, "", {}, error)
        if saved["source"] != self._source:
            raise InvalidInputError(
                f"{self._folder} holds events from {saved['source']}, not from {self._source}. "
                "Restore the settings, or delete that folder to read the new log afresh. Another "
                "--data folder would start without this server's blocks and erasures."
            )
        segments, damage = [], None
        try:
            for entry in saved["segments"]:
                file, checksum = entry["file"], entry["checksum"]
                segments.append(Segment.read(self._folder / file, checksum, dict(entry["end"])))
                self._checksums[file] = checksum
        except DamagedFileError as error:
            damage = error
        state = GraphState(
            start=dict(saved["start"]),
            sealed=tuple(segments[: saved["sealed"]]),
            pieces=tuple(segments[saved["sealed"] :]),
            **{name: saved[name] for name in _PLAIN_FIELDS},
        )
        retention = Retention(*saved["retention"]) if saved.get("retention") else None
        epochs = dict(saved.get("epochs", ()))
        return LoadedCheckpoint(state, saved["topic_id"], epochs, damage, retention)

    def delete_dropped(self, state: GraphState) -> None:
        """Free the files of the segments that the graph has dropped, when a save has no room.

        Until a save succeeds, a start takes them for damaged, and reads the log instead.
        """
        for path in self._folder.glob("*.segment"):
            if path.name < f"{state.dropped:010}":
                path.unlink()

    def save(
        self,
        state: GraphState,
        topic_id: str,
        epochs: Epochs | None = None,
        retention: Retention | None = None,
    ) -> None:
        """Save the state. The pieces of the open segment are merged and saved as one file.

        New segments are written first, then the list of segments, and only then are old files
        deleted. So a crash at any point leaves a complete checkpoint.
        """
        segments = [*state.sealed, *([Segment.merge(state.pieces)] if state.pieces else [])]
        files = {
            f"{number:010}-{segment.received}.segment": segment
            for number, segment in enumerate(segments, state.dropped)
        }
        self._checksums = {
            file: self._checksums.get(file) or segment.write(self._folder / file)
            for file, segment in files.items()
        }
        fields = {
            "source": self._source,
            "topic_id": topic_id,
            "epochs": sorted((epochs or {}).items()),
            "retention": retention and [retention.max_events, retention.max_age_ms],
            "start": sorted(state.start.items()),
            "sealed": len(state.sealed),
            "segments": [
                {
                    "file": file,
                    "checksum": self._checksums[file],
                    "end": sorted(segment.end.items()),
                }
                for file, segment in files.items()
            ],
            **{name: getattr(state, name) for name in _PLAIN_FIELDS},
        }
        write_document(self._document, FORMAT_VERSION, fields)
        for path in self._folder.glob("*.segment*"):
            if path.name not in files:
                path.unlink()
