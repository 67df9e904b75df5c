"""Saving one table of the catalog to disk, so that a start reads only the rest of the log.

A checkpoint is a folder with one array file for each piece, and `checkpoint.json`, which lists
them. Pieces never change, so a save writes only those that are new.
"""

import uuid
from pathlib import Path
from typing import Any

from recservice.graphs.catalog.indexing import Horizon
from recservice.graphs.catalog.piece import CatalogPiece
from recservice.graphs.catalog.table import RecordTable
from recservice.storage.disk import read_document, write_document

FORMAT_VERSION = 1

_DOCUMENT = "checkpoint.json"
_SUFFIX = ".piece"


class CatalogCheckpoint:
    """The folder of one table. Only one thread at a time may load or save."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._document = folder, folder / _DOCUMENT
        self._files: dict[CatalogPiece, dict[str, str]] = {}
        """The name and the checksum of the file of each piece that is on disk."""

    def exists(self) -> bool:
        return self._document.exists()

    def facts(self) -> dict[str, Any]:
        """The document, with the `facts` that were passed to `save`. Raises DamagedFileError."""
        return read_document(self._document, FORMAT_VERSION)

    def load(self) -> RecordTable:
        saved = self.facts()
        self._files = {
            CatalogPiece.read(self._folder / entry["file"], entry["checksum"]): entry
            for entry in saved["pieces"]
        }
        return RecordTable(list(self._files), saved["count"], Horizon(*saved["horizon"]))

    def link_into(self, folder: Path) -> None:
        """Make the checkpoint appear in a scratch folder, where saves leave these files alone."""
        for path in (*self._folder.glob(_DOCUMENT), *self._folder.glob(f"*{_SUFFIX}")):
            (folder / path.name).symlink_to(path.absolute())

    def save(self, table: RecordTable, facts: dict[str, Any]) -> None:
        """New pieces are written first, then their list, and only then are old files deleted.

        So a crash at any point leaves a complete checkpoint.
        """
        self._files = {piece: self._files[piece] for piece in table.pieces if piece in self._files}
        for piece in table.pieces:
            if piece not in self._files:
                file = uuid.uuid4().hex + _SUFFIX
                self._files[piece] = {"file": file, "checksum": piece.write(self._folder / file)}
        entries = [self._files[piece] for piece in table.pieces]
        fields = {"count": table.count, "horizon": list(table.horizon), "pieces": entries}
        write_document(self._document, FORMAT_VERSION, facts | fields)
        for path in self._folder.glob(f"*{_SUFFIX}*"):
            if path.name not in {entry["file"] for entry in entries}:
                path.unlink()
