"""The train/test split: a past, which is all that the algorithms see, and a future to predict."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from recservice.errors import InvalidInputError
from recservice.formats.files import Staged
from recservice.times import format_time


class EvaluationPlan(NamedTuple):
    """How to split the rows, and which users to evaluate. Each field is a flag of `evaluate`."""

    holdout: float = 0.1
    split_ms: int | None = None
    at_random: bool = False
    undirected: bool = False
    users: int = 1000
    min_history: int = 1
    limit: int = 20
    seed: int = 0


@dataclass(frozen=True)
class Split:
    """A split, as SQL queries over `rows`. A *target* is a followed account, or an item."""

    rows: Staged
    cut_ms: int | None
    """The first moment of the future. None if the split is random."""
    past: str
    """The query for the past's rows, from which a snapshot or a graph is built."""
    known: str
    """The query for the pairs of `user` and `target` that the past has."""
    future: str
    """The query for the pairs that are new in the future, and were not retracted."""

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The rows of the past."""
        return self.rows.query(self.past)

    def truth(self, plan: EvaluationPlan) -> dict[str, set[str]]:
        """The future targets of each user, for a sample of those with both a past and a future."""
        found = self.select(f"""
            SELECT user, list(target) AS targets FROM ({self.future}) SEMI JOIN (
                FROM ({self.known}) SELECT user
                GROUP BY user HAVING count(*) >= {plan.min_history:d}
            ) USING (user)
            GROUP BY user ORDER BY md5('{plan.seed:d}' || user) LIMIT {plan.users:d}
        """)
        if not found:
            raise InvalidInputError(
                "No user has rows both before the split and new ones after it. "
                "Try another --holdout, --split-at or --min-history."
            )
        return {row["user"]: set(row["targets"]) for row in found}

    def catalogue(self) -> int:
        """The number of distinct targets in the past."""
        return int(self.select(f"SELECT count(DISTINCT target) AS n FROM ({self.known})")[0]["n"])

    def select(self, sql: str, **tables: pa.Table) -> list[dict[str, Any]]:
        return [row for batch in self.rows.query(sql, **tables) for row in batch.to_pylist()]

    def __str__(self) -> str:
        return "at random" if self.cut_ms is None else f"at {format_time(self.cut_ms)}"


def split_follows(rows: Staged, plan: EvaluationPlan) -> Split:
    pair = "least(user, influencer)", "greatest(user, influencer)"
    cut_ms, is_past = _choose_cut(
        rows, plan, *(pair if plan.undirected else ("user", "influencer"))
    )
    return _split_follows_at(rows, plan, cut_ms, is_past)


def follows_until(rows: Staged, plan: EvaluationPlan, cut_ms: int | None) -> Split:
    """The follows as they were when the events were split. All of them if `cut_ms` is None."""
    return _split_follows_at(rows, plan, cut_ms, "true" if cut_ms is None else _before(cut_ms))


def _split_follows_at(
    rows: Staged, plan: EvaluationPlan, cut_ms: int | None, is_past: str
) -> Split:
    """`is_past` is the SQL condition for a row to be in the past."""
    reverse = "UNION ALL SELECT influencer, user, weight, time_ms, retract FROM staged"

    def follows_in_force(condition: str) -> str:
        """SQL for the pairs whose last row, of those that meet the condition, is no unfollow."""
        return f"""
            SELECT user, influencer, weight FROM (FROM staged {reverse * plan.undirected})
            WHERE user != influencer AND {condition}
            QUALIFY NOT retract AND 1 = row_number() OVER (
                PARTITION BY user, influencer
                ORDER BY time_ms DESC NULLS LAST, retract DESC, weight DESC
            )
        """

    known, final = (
        f"SELECT user, influencer AS target FROM ({follows_in_force(c)})" for c in (is_past, "true")
    )
    return Split(rows, cut_ms, follows_in_force(is_past), known, f"({final}) EXCEPT ({known})")


def split_events(rows: Staged, plan: EvaluationPlan) -> Split:
    cut_ms, is_past = _choose_cut(rows, plan, "user", "item")
    pairs = "SELECT DISTINCT user, item AS target FROM staged WHERE NOT retract"
    past = f"""
        SELECT * REPLACE (coalesce(time_ms, {rows.oldest_ms or 0:d}) AS time_ms)
        FROM staged WHERE {is_past} ORDER BY time_ms, rowid
    """
    known = f"{pairs} AND {is_past}"
    live = """
        SELECT user, item AS target FROM staged GROUP BY user, item, action
        HAVING NOT arg_max(retract, (coalesce(time_ms, 0), retract))
    """
    return Split(rows, cut_ms, past, known, f"({live}) EXCEPT ({known})")


def _before(cut_ms: int) -> str:
    """The SQL condition for a row to be earlier than the cut. A row without a time is earlier."""
    return f"coalesce(time_ms < {cut_ms:d}, true)"


def _choose_cut(
    rows: Staged, plan: EvaluationPlan, first: str, second: str
) -> tuple[int | None, str]:
    """The time of the cut, or None for a random split, and the SQL condition for the past.

    A random split hashes the two columns, so that all rows of a pair fall on the same side.
    """
    if plan.at_random or rows.oldest_ms == rows.newest_ms:
        draw = f"md5_number_lower(concat_ws(chr(0), {plan.seed:d}, {first}, {second})) / 2 ** 64"
        return None, f"{draw} >= {plan.holdout!r}"
    if (cut_ms := plan.split_ms) is None:
        [batch] = rows.query(f"SELECT quantile_disc(time_ms, {1 - plan.holdout!r}) FROM staged")
        cut_ms = max(batch[0][0].as_py(), (rows.oldest_ms or 0) + 1)
    return cut_ms, _before(cut_ms)
