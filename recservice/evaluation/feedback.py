"""Online evaluation: what the results that were served led to, for each variant.

The two measures are those of the Who To Follow paper: the follow-through rate, and the engagement
per impression.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from recservice.errors import InvalidInputError
from recservice.evaluation.scores import Estimate, estimate_from_error
from recservice.formats.files import Staged
from recservice.formats.files.database import literal
from recservice.limits import FOLLOW_ACTION

_DAY_MS = 86_400_000
_FEW_USERS = 30


class AttributionWindows(NamedTuple):
    """The attribution windows."""

    accept_ms: int = _DAY_MS
    """How long after an impression an event can accept it."""
    observe_ms: int = 7 * _DAY_MS
    """How long after the acceptance other events count as engagement."""


@dataclass
class Feedback:
    notes: list[str]
    rows: dict[str, dict[str, Any]]
    """The measures of each variant. A blend's variants are also counted together, as `BLEND/*`."""


def feedback_of(
    impressions: Staged,
    outcomes: Staged,
    windows: AttributionWindows,
    accepting: Sequence[str] = (),
) -> Feedback:
    """Measure each variant. `accepting` names the actions that accept an impression.

    By default only a follow accepts. If the outcomes have no follows, any action does.
    """
    for name, rows in (("impressions", impressions), ("outcomes", outcomes)):
        if rows.undated:
            raise InvalidInputError(f"{rows.undated:,} of the {name} have no time. Each needs one.")
    shown = pa.Table.from_batches(
        impressions.query("SELECT DISTINCT * EXCLUDE retract FROM staged")
    )
    [batch] = outcomes.query(f"SELECT bool_or(action = {literal(FOLLOW_ACTION)}) FROM staged")
    accepting = accepting or [FOLLOW_ACTION] * batch[0][0].as_py()
    found = pa.Table.from_batches(outcomes.query(_sql(windows, accepting), shown=shown)).to_pylist()
    notes = [f"Accepted by: {', '.join(accepting) or 'any action'}. --accept chooses."]
    settled_ms = (outcomes.newest_ms or 0) - sum(windows)
    if any(row["users"] < _FEW_USERS for row in found):
        notes.append(f"With fewer than {_FEW_USERS} users, an interval is too narrow.")
    if recent := impressions.count - impressions.count_before(settled_ms + 1):
        notes.append(
            f"{recent:,} impressions are too close to the last outcome for both windows to have "
            "closed, so their figures may yet rise."
        )
    return Feedback(notes, {row["variant"]: _row(row) for row in found})


def _row(sums: dict[str, Any]) -> dict[str, Any]:
    return {
        "users": sums["users"],
        "impressions": sums["impressions"],
        "follow_through": _ratio_estimate(sums, "accepted", 1),
        "engagement_per_impression": _ratio_estimate(sums, "engaged", math.inf),
    }


def _ratio_estimate(sums: dict[str, Any], name: str, upper_bound: float) -> Estimate:
    """The mean of `name` per impression, with its confidence interval.

    One user's impressions are correlated, so the standard error is clustered by user. It is
    computed by the delta method.
    """
    users, value = sums["users"], sums[name] / sums["impressions"]
    sum_of_squares = (
        sums[f"{name}_2"] - 2 * value * sums[f"{name}_shown"] + value**2 * sums["shown_2"]
    )
    error = math.sqrt(max(sum_of_squares, 0) * users / max(users - 1, 1)) / sums["impressions"]
    return estimate_from_error(value, error, upper_bound)


def _sql(windows: AttributionWindows, accepting: Sequence[str]) -> str:
    """The query for each variant's sums and second moments. Its steps are:

    - `deeds`: the outcomes, with an unfollow rewritten as the retraction of a follow.
    - `events`: the distinct outcomes that were not retracted.
    - `latest`: one impression for each user, item and time.
    - `accepts`: each impression's first accepting event. An event belongs to the latest impression
      before it.
    - `credits`: a row for each impression, acceptance and engagement. An accepting event does not
      count as engagement.
    - `by_user`: each user's sums, for each variant and for each blend as a whole.
    """
    accepts = f"action IN ({', '.join(map(literal, accepting))})" if accepting else "true"
    follow = literal(FOLLOW_ACTION)
    moments = ", ".join(
        f"sum({n})::DOUBLE AS {n}, sum({n} * {n})::DOUBLE AS {n}_2, "
        f"sum({n} * shown)::DOUBLE AS {n}_shown"
        for n in ("accepted", "engaged")
    )
    return f"""
        WITH deeds AS (
            SELECT user, item, time_ms, retract OR action = 'unfollow' AS retract,
                if(action = 'unfollow', {follow}, action) AS action FROM staged
        ), events AS (
            SELECT DISTINCT user, item, action, time_ms FROM deeds
            QUALIFY NOT retract AND coalesce(time_ms > max(time_ms) FILTER (retract)
                OVER (PARTITION BY user, item, action), true)
        ), latest AS (  -- Of impressions at one moment, one takes the credit.
            SELECT user, item, time_ms, arg_min(variant, md5(variant || user || item)) AS variant
            FROM shown GROUP BY ALL
        ), accepts AS (
            SELECT user, item, variant, min(events.time_ms) AS time_ms, latest.time_ms AS shown_ms,
                arg_min(action != {follow}, (events.time_ms, action != {follow})) AS is_counted
            FROM events ASOF JOIN latest USING (user, item, time_ms)
            WHERE events.time_ms - latest.time_ms <= {windows.accept_ms:d} AND {accepts}
            GROUP BY ALL
        ), credits AS (
            SELECT user, variant, 1 AS shown, 0 AS accepted, 0 AS engaged FROM shown
            UNION ALL SELECT user, variant, 0, 1, -is_counted::INT FROM accepts  -- Not itself.
            UNION ALL SELECT user, variant, 0, 0, 1
            FROM events ASOF JOIN accepts USING (user, item, time_ms)
            WHERE action != {follow} AND events.time_ms - accepts.time_ms <= {windows.observe_ms:d}
        ), by_user AS (
            SELECT user, name, sum(shown) AS shown, sum(accepted) AS accepted,
                sum(engaged) AS engaged
            FROM credits, unnest(
                list_distinct([variant, regexp_replace(variant, '/.*', '/*')])
            ) AS names(name)
            GROUP BY ALL
        )
        SELECT name AS variant, count(*) AS users, sum(shown)::BIGINT AS impressions,
            sum(shown * shown)::DOUBLE AS shown_2, {moments}
        FROM by_user GROUP BY name ORDER BY name
    """
