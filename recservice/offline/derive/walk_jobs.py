"""The jobs of `derive circle-of-trust` and `derive who-to-follow`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from recservice.algorithms.ranking.account_ranker import ranking_for
from recservice.algorithms.walks.account_scores import AccountSearch
from recservice.algorithms.walks.circle import WalkSettings
from recservice.algorithms.walks.top_accounts import Suggestions
from recservice.algorithms.walks.vertices import KEY, names_of, vertices_in
from recservice.graphs.network.scope import Scope
from recservice.graphs.snapshot import suggestions
from recservice.graphs.snapshot.suggestions import MAX_REASONS, ROW, SuggestionPartition
from recservice.graphs.visibility import Visibility, visibility_of
from recservice.kernels.compiler import I64
from recservice.kernels.grouping import ranks_within
from recservice.kernels.hash_table import build_table, keys_of_hashes, table_entries
from recservice.kernels.names import Names
from recservice.kernels.texts import texts_from_list
from recservice.offline.build.partition import index_partition
from recservice.offline.derive.component import DerivedFile, SourceContext, snapshot_only_scope
from recservice.offline.derive.edges import id_column
from recservice.queries.accounts.circle_of_trust import circle_around
from recservice.queries.accounts.who_to_follow import chosen_algorithm, suggest
from recservice.queries.common.data import no_deadline
from recservice.queries.table import ACCOUNT_SCORERS

_NO_KEYS = np.zeros(0, np.int64)
_NO_VERTICES = np.zeros((0, 3), np.int64)


def _users(scope: Scope, partition: int) -> Iterator[tuple[Visibility, I64]]:
    """Yield the partition's users in order of hash, each as a visibility and a one-vertex list."""
    layout = scope.context.built.partitions[partition].layout
    hashes = table_entries(layout.users, 0, 1)[0]
    vertices = vertices_in(layout.names, keys_of_hashes(hashes))
    for row, hashed in enumerate(hashes.tolist()):
        yield visibility_of(scope.layout, hashed, partition), vertices[row : row + 1]


@dataclass(frozen=True)
class CircleJob:
    """Writes a context in which each user's influencers are the top of their circle of trust."""

    walk_settings: WalkSettings
    limit: int
    kind = "context"

    def write(self, source: SourceContext, partition: int, file: Path) -> DerivedFile:
        scope = snapshot_only_scope(source.context)
        users, members, weights = [_NO_VERTICES], [_NO_VERTICES], [np.zeros(0)]
        for visibility, user in _users(scope, partition):
            circle, _ = circle_around(visibility, user, np.ones(1), self.walk_settings, no_deadline)
            scores = circle.scores[: self.limit]
            users.append(np.repeat(user, len(scores), axis=0))
            members.append(circle.vertices[: self.limit].copy())
            # Round up to a thousandth, since a partition with few distinct weights stores each in
            # few bits.
            weights.append(np.ceil(1000 * scores / scores.max(initial=0)) / 1000)
        ids = {"user": users, "influencer": members}
        columns = {name: id_column(np.concatenate(parts)) for name, parts in ids.items()}
        context, counts = index_partition(pa.table(columns | {"weight": np.concatenate(weights)}))
        return DerivedFile(context.write(file), counts.users, counts.edges)


@dataclass(frozen=True)
class SuggestionJob:
    """Writes each user's precomputed answer to WhoToFollow."""

    walk_settings: WalkSettings
    limit: int
    algorithm: int
    """A value of the enum Algorithm, or 0 for the best one that is available."""
    hubs: int
    parameters: str = ""
    """The text that ends the `variant` of the stored results."""
    kind = suggestions.KIND

    def write(self, source: SourceContext, partition: int, file: Path) -> DerivedFile:
        scope = snapshot_only_scope(source.context)
        ranking = ranking_for(source.component.name, source.shared)
        algorithm = chosen_algorithm(self.algorithm, ranking)
        scorer = ACCOUNT_SCORERS.get(self.algorithm)
        hashes, parts = list[int](), [np.zeros(0, ROW)]
        texts: dict[int, bytes] = {}
        for visibility, user in _users(scope, partition):
            search = AccountSearch(
                scope, visibility, user, self.walk_settings, self.hubs, no_deadline
            )
            found, _ = suggest(search, scorer, ranking, _NO_KEYS, self.limit, MAX_REASONS)
            if len(rows := self._rows(found, texts)):
                hashes.append(visibility.user)
                parts.append(rows)
        table, _ = build_table(np.array(hashes, np.int64), np.cumsum(list(map(len, parts))))
        rows = np.concatenate(parts)
        names = Names.of(np.array(list(texts), np.int64), texts_from_list(list(texts.values())))
        arrays = {"users": table, "rows": rows.view(np.uint8), **names.to_arrays()}
        return DerivedFile(
            SuggestionPartition(arrays, algorithm, self.parameters).write(file),
            len(hashes),
            len(rows),
        )

    def _rows(self, found: Suggestions, texts: dict[int, bytes]) -> np.ndarray[Any, Any]:
        """One user's suggestions as an array of `ROW`. Also adds their text ids to `texts`."""
        rows, named_for = np.zeros(len(found.accounts), ROW), found.named_for
        rows["account"], rows["score"] = found.accounts[:, KEY], found.scores
        rows["count"] = found.counts
        rows["named_count"] = np.bincount(named_for, minlength=len(rows))
        places = ranks_within(named_for)
        rows["named"][named_for, places] = found.named[:, KEY]
        mentioned = np.concatenate([found.accounts, found.named])
        mentioned = mentioned[mentioned[:, KEY] < 0]
        texts.update(
            zip(mentioned[:, KEY].tolist(), map(str.encode, names_of(mentioned)), strict=True)
        )
        return rows
