"""Deleting a graph that the settings no longer have, with its records in the embedded log."""

import shutil
from contextlib import closing, suppress
from pathlib import Path

from recservice.errors import DamagedFileError, InvalidInputError, NotFoundError
from recservice.graphs.realtime.checkpoint import saved_source
from recservice.limits import check_name
from recservice.log.base import records_between
from recservice.log.embedded import EmbeddedLog
from recservice.node.data_folder import LOG_FILE, DataFolder
from recservice.node.ingest.tally import TALLY_FILE, read_tally
from recservice.node.problems import Problems
from recservice.settings.schema import Settings
from recservice.settings.streams import EVENTS, STREAM_KINDS


def delete_graph(settings: Settings, name: str) -> int:
    """Returns how many records were deleted from the embedded log. The server must be stopped."""
    folder = settings.data / EVENTS.section / check_name("graph", name)
    if name in settings.graphs:
        raise InvalidInputError(f"The settings still have the graph {name}, so it is in use.")
    if not folder.is_dir():
        raise NotFoundError(f"There is no folder {folder}. Is --data right?")
    deleted = 0
    with closing(DataFolder(settings, Problems(quiet=True))):
        if (file := settings.data / LOG_FILE).exists():
            with closing(EmbeddedLog(file)) as log:
                for topic in _own_topics(settings, name, log):
                    log.open_topic(topic)
                    deleted += records_between(log.ends(topic), log.starts(topic))
                    log.trim(topic, log.ends(topic))
        shutil.rmtree(folder)
    return deleted


def _own_topics(settings: Settings, name: str, log: EmbeddedLog) -> list[str]:
    """The graph's topic, unless another stream reads it, by the settings or by the data folder."""
    folder, readers = settings.data / EVENTS.section / name, set()
    for kind in STREAM_KINDS:
        section = settings.data / kind.section
        for other in section.glob("*/") if kind.default_name else [section]:
            if other != folder:
                default_topic = kind.default_topic.format(name=other.name)
                readers |= {_saved_source(other), log.source_of(default_topic)}
    readers |= {log.source_of(each.topic.name) for each in settings.streams(settings.contexts)}
    source = _saved_source(folder) or log.source_of(EVENTS.default_topic.format(name=name))
    return [topic for topic in log.topics() if log.source_of(topic) in {source} - readers]


def _saved_source(folder: Path) -> str:
    """The log and topic that a stream's checkpoint or tally names. Empty if that is unknown."""
    with suppress(DamagedFileError):
        return saved_source(folder) or str(
            (read_tally(folder / TALLY_FILE) or {}).get("source", "")
        )
    return ""
