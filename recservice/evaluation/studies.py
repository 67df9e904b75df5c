"""Offline evaluation: serve the past from a temporary node, and score its answers on the future."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from recservice.errors import InvalidInputError, RecServiceError
from recservice.evaluation.scores import Estimate, bootstrap, scores_of
from recservice.evaluation.splits import (
    EvaluationPlan,
    Split,
    follows_until,
    split_events,
    split_follows,
)
from recservice.formats.events.encoding import encode_batch
from recservice.formats.files import Staged
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_GRAPH, DEFAULT_MODEL
from recservice.node.calls import Service
from recservice.node.node import running
from recservice.node.service import NodeService
from recservice.offline.build.context import BuildOptions, build_context
from recservice.offline.derive.community_job import CommunityJob, derive_communities
from recservice.offline.derive.component import DeriveOptions
from recservice.offline.derive.ranker_job import RankerJob, derive_ranker
from recservice.offline.derive.runners import on_processes, on_threads
from recservice.queries.common.variants import POPULAR, name_of
from recservice.queries.table import ACCOUNT_SCORERS, QUERIES
from recservice.settings.blends import BlendSettings
from recservice.settings.schema import Settings
from recservice.times import format_span
from recservice.v1.events_pb2 import PublishRequest

Recommender = Callable[[str], list[str]]
"""Returns the ranked recommendations for a user."""
Baseline = Callable[[Split, Sequence[str], int], Recommender]
"""Makes an outside recommender to compare with, from the split, the users and a list's length."""

_SHORTEST_HALF_LIFE_MS = 1000


@dataclass
class Study:
    """The comparison of all algorithms for one `subject`: accounts or items."""

    subject: str
    split: str
    limit: int
    users: int
    notes: list[str] = field(default_factory=list)
    rows: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    """The estimates, by algorithm and then by measure."""


@dataclass(frozen=True)
class Evaluator:
    plan: EvaluationPlan = field(default_factory=EvaluationPlan)
    blends: Mapping[str, BlendSettings] = field(default_factory=dict)
    baselines: Mapping[str, Baseline] = field(default_factory=dict)
    half_life_ms: int | None = None
    on_step: Callable[[str], None] = lambda _: None
    """Called with a description of each step, as the step begins."""

    def accounts(self, follows: Staged) -> Study:
        """Compare the algorithms of WhoToFollow on predicting held-out follows."""
        split = split_follows(follows, self.plan)
        truth = split.truth(self.plan)
        study = self._new_study("accounts", split, truth)
        with self._snapshot(split) as options:
            algorithms: dict[str, Any] = {
                name_of(each): {"algorithm": each} for each in ACCOUNT_SCORERS
            }
            algorithms |= self._derive_communities(options, study)
            ranking = options, on_processes(None)
            if self._try_derive("ranker", partial(derive_ranker, RankerJob(), *ranking), study):
                algorithms["ranker"] = {"algorithm": "ALGORITHM_RANKER"}
            with self._serving(options, {}) as service:
                recommenders = self._recommenders(service, "WhoToFollow", algorithms, study)
                popular = _most_followed(split, list(truth), self.plan.limit)
                self._score(study, split, truth, {POPULAR: popular, **recommenders})
        return study

    def items(self, follows: Staged, events: Staged) -> Study:
        """Compare the algorithms of Recommend on predicting held-out events."""
        split = split_events(events, self.plan)
        truth = split.truth(self.plan)
        study, half_life_ms = self._new_study("items", split, truth), self._half_life_ms(split)
        if split.cut_ms is not None and follows.newest_ms is None:
            study.notes.append("The follows have no times, so some may be from after the split.")
        algorithms: dict[str, dict[str, Any]] = {
            POPULAR: {"fallback": True, "max_influencers": 0},
            "influencers": {},
            "salsa": {"algorithm": "ALGORITHM_SALSA"},
        }
        if split.cut_ms is not None:
            decay = {"half_life": {"seconds": half_life_ms // 1000}}
            algorithms |= {
                f"{name}, decayed": fields | decay for name, fields in algorithms.items()
            }
            study.notes.append(f"Decay has a half-life of {format_span(half_life_ms)}.")
        graph = {"max_events": events.count, "half_life": f"{half_life_ms // 1000}s"}
        with self._snapshot(follows_until(follows, self.plan, split.cut_ms)) as options:
            algorithms |= self._derive_communities(options, study)
            with self._serving(options, graph) as service:
                self.on_step("Publishing the past")
                for batch in split.batches():
                    service.calls["Publish"](
                        encode_batch(batch, np.array(batch["time_ms"])), math.inf
                    )
                service.calls["Publish"](PublishRequest(wait=True).SerializeToString(), math.inf)
                self._score(
                    study, split, truth, self._recommenders(service, "Recommend", algorithms, study)
                )
        return study

    def _new_study(self, subject: str, split: Split, truth: Mapping[str, set[str]]) -> Study:
        study = Study(subject, str(split), self.plan.limit, len(truth))
        if split.cut_ms is not None and (undated := split.rows.undated):
            study.notes.append(f"{undated:,} rows have no time, and count as the past.")
        if split.cut_ms is None and self.plan.split_ms is not None:
            study.notes.append("The rows have no times to apply --split-at to.")
        return study

    def _half_life_ms(self, split: Split) -> int:
        """The half-life for decay, if none was given, is the duration of the past's last part.

        That part is the share `holdout` of the past's rows. For a random split it is the whole
        past.
        """
        share = 1 - self.plan.holdout
        [row] = split.select(
            f"SELECT max(time_ms) - quantile_disc(time_ms, {share!r}) AS recent, "
            f"max(time_ms) - min(time_ms) AS whole FROM ({split.past})"
        )
        default_ms = row["whole"] if split.cut_ms is None else row["recent"]
        return int(max(self.half_life_ms or default_ms, _SHORTEST_HALF_LIFE_MS))

    @contextmanager
    def _snapshot(self, follows: Split) -> Iterator[DeriveOptions]:
        """Build a snapshot of the past's follows, in a folder that lasts as long as the block."""
        with tempfile.TemporaryDirectory(prefix="recservice-evaluate-") as folder:
            self.on_step("Building a snapshot of the past")
            if not follows.catalogue():
                raise InvalidInputError(f"No follow is from before the split {follows}.")
            snapshots = str(Path(folder, "snapshots"))
            build_context(follows.batches(), SnapshotStore(snapshots), BuildOptions())
            yield DeriveOptions(snapshots, DEFAULT_CONTEXT, DEFAULT_CONTEXT)

    def _derive_communities(
        self, options: DeriveOptions, study: Study
    ) -> dict[str, dict[str, Any]]:
        """Returns the algorithm to add to the comparison, or nothing if no model was derived."""
        model = DeriveOptions(options.snapshots, options.context, DEFAULT_MODEL)
        derive = partial(derive_communities, CommunityJob(), model, on_threads(None))
        is_derived = self._try_derive("communities", derive, study)
        return {"communities": {"algorithm": "ALGORITHM_COMMUNITIES"}} if is_derived else {}

    def _try_derive(self, name: str, derive: Callable[[], object], study: Study) -> bool:
        """Returns False, and adds a note to the study, if the data is unfit for the job."""
        self.on_step(f"Deriving the {name}")
        try:
            derive()
        except InvalidInputError as error:
            study.notes.append(f"Left out {name}: {error}")
            return False
        return True

    @contextmanager
    def _serving(self, options: DeriveOptions, graph: dict[str, Any]) -> Iterator[Service]:
        """Run a node with these settings for the default graph. Blends' other graphs are empty."""
        self.on_step("Starting a node")
        folders = {
            "snapshots": options.snapshots,
            "data": Path(options.snapshots).with_name("data"),
        }
        sources = [source for blend in self.blends.values() for source in blend.sources]
        empty_graphs: dict[str, Any] = {
            source["graph"]: {} for source in sources if "graph" in source
        }
        sections = {"graphs": empty_graphs | {DEFAULT_GRAPH: graph}, "blends": self.blends}
        with running(Settings.model_validate(folders | sections)) as node:
            yield NodeService(node)

    def _recommenders(
        self, service: Service, method: str, algorithms: Mapping[str, dict[str, Any]], study: Study
    ) -> dict[str, Recommender]:
        """A recommender for each blend, and for each algorithm, given as its request's fields."""
        query = QUERIES[method]

        def ask(fields: dict[str, Any], user: str) -> list[str]:
            request = query.request(user=user, limit=self.plan.limit, **fields)
            response = query.response.FromString(
                service.calls[method](request.SerializeToString(), math.inf)
            )
            for failure in response.blended.failures:
                if (note := f"Blend {response.blended.blend}: {failure}") not in study.notes:
                    study.notes.append(note)
            return [each.item if method == "Recommend" else each.user for each in response.results]

        blends = {
            f"blend {name}": {"blend": name}
            for name, blend in self.blends.items()
            if blend.of == study.subject
        }
        return {name: partial(ask, fields) for name, fields in {**algorithms, **blends}.items()}

    def _score(
        self,
        study: Study,
        split: Split,
        truth: Mapping[str, set[str]],
        recommenders: Mapping[str, Recommender],
    ) -> None:
        """Add a row to the study for each of the recommenders and each baseline."""
        users, limit, catalogue = list(truth), self.plan.limit, split.catalogue()
        baselines = {
            name: baseline(split, users, limit) for name, baseline in self.baselines.items()
        }
        for name, recommend in {**recommenders, **baselines}.items():
            self.on_step(f"Asking for {study.subject} by {name}")
            try:
                recommend(users[0])  # Not timed, since the first call may build an index.
            except RecServiceError as error:
                study.notes.append(f"Left out {name}: {error}")
                continue
            lists, times_ms = [], []
            for user in users:
                started = time.perf_counter()
                lists.append(recommend(user))
                times_ms.append(1000 * (time.perf_counter() - started))
            study.rows[name] = scores_of(lists, list(truth.values()), limit, catalogue) | {
                "median_ms": bootstrap(np.array(times_ms), np.median),
                "p99_ms": bootstrap(np.array(times_ms), partial(np.percentile, q=99)),
            }


def _most_followed(split: Split, users: Sequence[str], limit: int) -> Recommender:
    """Recommends the past's most followed accounts, except the user and whom they follow."""
    their_follows = (
        f"SELECT user, list(target) AS own FROM ({split.known}) SEMI JOIN asking USING (user)"
    )
    rows = split.select(f"{their_follows} GROUP BY user", asking=pa.table({"user": users}))
    known = {row["user"]: {row["user"], *row["own"]} for row in rows}
    order = f"SELECT target FROM ({split.known}) GROUP BY target ORDER BY count(*) DESC, target"
    enough = limit + max(map(len, known.values()))
    accounts = [row["target"] for row in split.select(f"{order} LIMIT {enough}")]
    return lambda user: list(islice((a for a in accounts if a not in known[user]), limit))
