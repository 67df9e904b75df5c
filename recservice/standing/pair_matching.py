"""Whether one user and one item match, and at which moments they start to match.

`events_for_user` picks from the item's history the events that play a role for the user.
`last_trigger` tells whether those make a match at one moment, and `firing_moments` searches the
moments at which the answer could change.
"""

from typing import Any, NamedTuple

import numpy as np

from recservice.graphs.network.live_follows import piece_at
from recservice.graphs.network.user_follows import (
    UserFollows,
    follows_in_piece,
    is_unchanged,
)
from recservice.graphs.realtime.edges import action_at, target_at
from recservice.graphs.realtime.sorting import shell_sort
from recservice.graphs.snapshot.context import influencer_at, weight_number_at
from recservice.graphs.visibility import (
    Visibility,
    may_offer,
    may_see_account,
    own_user_follows,
    record_of,
)
from recservice.kernels.compiler import I64, INT64_MAX, ZERO, kernel, step
from recservice.kernels.hash_table import find, hash_at, prefetch_slot
from recservice.kernels.memory import load_i64
from recservice.standing.audience import NOT_LINKED, link_at
from recservice.standing.item_history import LONG_AGO, NEVER, ItemHistory, first_row, is_live
from recservice.standing.pattern import SEEN, TRIGGER, Pattern

# The columns of an event as one user sees it. ROW is its row in the history. WEIGHT_BITS is the
# user's weight for the actor, as the bits of a float64, which sort as the weights do.
TIME, ROW, ROLES, WEIGHT_BITS = range(4)
# The columns of a change, which is an event starting or ceasing to be live.
_MOMENT, _CAN_START_MATCH = range(2)

_INFLUENCERS_AHEAD = 16  # How far ahead to prefetch.


class Recipient(NamedTuple):
    """The user who is being evaluated."""

    visibility: Visibility
    links: I64
    last_link: int
    """The end of the list in `links` of the actors whom the user follows, or NOT_LINKED.

    The list saves reading the user's follows, but lacks their weights. Each gets the partition's
    highest weight, which is right only if all its weights are equal.
    """
    links_are_complete: bool  # If not, the list has only the fresh and the near actors.


class Scratch(NamedTuple):
    """Working memory for one item, which is used again for each user."""

    events: I64  # The output of `events_for_user`.
    changes: I64  # Used by `firing_moments`.
    moments: I64  # The output of `firing_moments`.
    by_actor: Any
    """A counter for each actor, indexed by their first row. All are zero between uses."""
    anyone_triggers: I64  # If anyone's events can trigger: all trigger events, sorted by time.
    stable_triggers: I64
    """The newest few of `anyone_triggers` that were live before the batch, and stay live."""


@kernel
def scratch_for(pattern: Pattern, history: ItemHistory) -> Scratch:
    # A row may be listed twice: as anyone's trigger, and as an influencer's event.
    size = 2 * len(history.rows)
    events, changes = np.empty((size, 4), np.int64), np.empty((2 * size, 4), np.int64)
    anyone_triggers, count = np.empty((size // 2, 4), np.int64), ZERO
    for row in range(1, len(history.rows)):
        count = _append_event(
            history, row, TRIGGER & ~pattern.by_influencer, ZERO, anyone_triggers, count
        )
    shell_sort(anyone_triggers, ZERO, count)
    stable_triggers, kept = np.empty((min(count, 4 * pattern.min_influencers), 4), np.int64), 0
    for i in range(count - 1, -1, -1):
        found = history.rows[anyone_triggers[i, ROW]]
        if (
            kept < len(stable_triggers)
            and found.live_from == LONG_AGO
            and found.live_until == NEVER
        ):
            stable_triggers[kept, ROW], kept = anyone_triggers[i, ROW], kept + 1
    moments, by_actor = np.empty(2 * size, np.int64), np.zeros(size, np.int64)
    return Scratch(
        events, changes, moments, by_actor, anyone_triggers[:count], stable_triggers[:kept]
    )


@step
def _append_event(
    history: ItemHistory, row: int, roles: int, weight: int, events: I64, count: int
) -> int:
    """Append the row to `events` if it plays one of the `roles`, by branchless append.

    Like the other `_append_` functions, it takes the number of events so far and returns the new
    number.
    """
    events[count, TIME], events[count, ROW] = history.rows[row].time_ms, row
    events[count, ROLES], events[count, WEIGHT_BITS] = history.rows[row].roles & roles, weight
    return count + bool(history.rows[row].roles & roles)


@step
def _append_events_of(
    history: ItemHistory, row: int, roles: int, weight: int, events: I64, count: int
) -> int:
    """Append the events of the actor whose first row is `row`. Row 0 has none."""
    while row:
        count = _append_event(history, row, roles, weight, events, count)
        row = history.rows[row].next
    return count


@step
def _append_by_snapshot_follows(
    visibility: Visibility,
    user_follows: UserFollows,
    history: ItemHistory,
    roles: int,
    events: I64,
    count: int,
) -> int:
    """Append the events of the user's snapshot influencers whose follow has no live change."""
    context = user_follows.built
    follows = find(context.users, user_follows.user)
    for edge in range(follows.start - _INFLUENCERS_AHEAD, follows.end):
        if edge + _INFLUENCERS_AHEAD < follows.end:
            prefetch_slot(context.influencers, influencer_at(context, edge + _INFLUENCERS_AHEAD))
        if edge >= follows.start:
            actor = hash_at(context.influencers, influencer_at(context, edge))
            row = first_row(history, actor)
            if row and is_unchanged(user_follows, actor) and may_see_account(visibility, actor):
                weight = load_i64(context.weights, 8 * weight_number_at(context, edge)) & INT64_MAX
                count = _append_events_of(history, row, roles, weight, events, count)
    return count


@step
def _append_by_links(
    recipient: Recipient,
    user_follows: UserFollows,
    history: ItemHistory,
    roles: int,
    events: I64,
    count: int,
) -> int:
    """Append the same events as `_append_by_snapshot_follows`, from the user's linked list."""
    link, weight = recipient.last_link, load_i64(user_follows.built.weights, 0) & INT64_MAX
    while link:
        row, link = link_at(recipient.links, link)
        if row > 0:
            actor = history.rows[row].actor
            if is_unchanged(user_follows, actor) and may_see_account(recipient.visibility, actor):
                count = _append_events_of(history, row, roles, weight, events, count)
    return count


@step
def _append_by_live_follows(
    visibility: Visibility,
    user_follows: UserFollows,
    history: ItemHistory,
    roles: int,
    events: I64,
    count: int,
) -> int:
    """Append the events of the influencers that the user has through live follows."""
    for piece in range(user_follows.changed_in.start, user_follows.changed_in.end):
        edges = piece_at(user_follows.pieces, piece).edges
        run = find(edges.table, user_follows.user)
        for edge in range(run.start, run.end):
            actor = target_at(edges, edge)
            row = first_row(history, actor)
            if (
                row
                and follows_in_piece(user_follows, actor, piece)
                and may_see_account(visibility, actor)
            ):
                count = _append_events_of(
                    history, row, roles, action_at(edges, edge), events, count
                )
    return count


@step
def _collect_events(
    pattern: Pattern, recipient: Recipient, history: ItemHistory, anyone_triggers: I64, events: I64
) -> int:
    """Fill `events` with the events that play a role for this user, sorted by time.

    Returns how many there are. Returns 0 if a requirement has no event, or if the item may not be
    offered to the user.
    """
    visibility, roles = recipient.visibility, pattern.by_influencer
    own_row = first_row(history, visibility.user) if pattern.by_user else 0
    count = _append_events_of(history, own_row, pattern.by_user, ZERO, events, ZERO)
    if pattern.by_user & pattern.required and not count:
        return 0
    user_follows = own_user_follows(visibility)
    if recipient.last_link != NOT_LINKED:
        count = _append_by_links(recipient, user_follows, history, roles, events, count)
    elif roles:
        count = _append_by_snapshot_follows(visibility, user_follows, history, roles, events, count)
    if roles:
        count = _append_by_live_follows(visibility, user_follows, history, roles, events, count)
    missing = pattern.required
    for i in range(count):
        missing &= ~events[i, ROLES]
    if missing or not may_offer(visibility, history.item, record_of(visibility, history.item)):
        return 0
    for i in range(len(anyone_triggers)):
        if may_see_account(visibility, history.rows[anyone_triggers[i, ROW]].actor):
            count = _append_event(
                history, anyone_triggers[i, ROW], TRIGGER + ZERO, ZERO, events, count
            )
    shell_sort(events, ZERO, count)
    return count


@step
def is_trigger(history: ItemHistory, events: I64, i: int, moment: int) -> bool:
    """Whether `events[i]` is a trigger event, and is live at this moment."""
    return events[i, ROLES] & TRIGGER != 0 and is_live(history, events[i, ROW], moment)


@step
def _requirements_met_from(
    pattern: Pattern, history: ItemHistory, events: I64, moment: int, other_than: int
) -> int:
    """The earliest time by which live events meet all requirements, or NEVER.

    The event in the row `other_than` does not count, and nor do repeats of it. Pass 0 to count all.
    """
    missing, met_ms = pattern.required, LONG_AGO
    for i in range(len(events)):
        if events[i, ROLES] & missing and is_live(history, events[i, ROW], moment):
            one, other = history.rows[events[i, ROW]], history.rows[other_than]
            same_actor_and_action = one.actor == other.actor and one.action == other.action
            if not (
                other_than
                and same_actor_and_action
                and (one.time_ms, one.graph) == (other.time_ms, other.graph)
            ):
                missing, met_ms = missing & ~events[i, ROLES], events[i, TIME]
    return NEVER if missing else met_ms


@step
def last_trigger(
    pattern: Pattern, history: ItemHistory, events: I64, moment: int, by_actor: Any
) -> int:
    """The index of the newest trigger event that ends a match at this moment, or -1 if none does.

    A sliding window moves back from the newest trigger, and counts the distinct actors inside it.
    `by_actor` is working memory, which is all zeros before and after.
    """
    for i in range(len(events) * (pattern.by_user & SEEN != 0)):
        if events[i, ROLES] & SEEN and is_live(history, events[i, ROW], moment):
            return -1
    met_ms = _requirements_met_from(pattern, history, events, moment, ZERO)
    low, high, actors, found = len(events), len(events), 0, -1
    for last in range(len(events) - 1, -1, -1):
        time_ms, row = events[last, TIME], history.rows[events[last, ROW]]
        if time_ms < met_ms:
            break
        if not is_trigger(history, events, last, moment):
            continue
        while low and events[low - 1, TIME] >= time_ms - pattern.window_ms:
            low -= 1
            if is_trigger(history, events, low, moment):
                actors += by_actor[history.rows[events[low, ROW]].head] == 0
                by_actor[history.rows[events[low, ROW]].head] += 1
        while events[high - 1, TIME] > time_ms:
            high -= 1
            if is_trigger(history, events, high, moment):
                by_actor[history.rows[events[high, ROW]].head] -= 1
                actors -= by_actor[history.rows[events[high, ROW]].head] == 0
        if actors >= pattern.min_influencers and (
            not row.roles & pattern.required
            or _requirements_met_from(pattern, history, events, moment, events[last, ROW])
            <= time_ms
        ):
            found = last
            break
    for i in range(low, high):
        by_actor[history.rows[events[i, ROW]].head] = 0
    return found


@kernel
def firing_moments(
    pattern: Pattern, history: ItemHistory, events: I64, scratch: Scratch
) -> tuple[int, int]:
    """Fill `scratch.moments` with the moments when the pair starts to match.

    Returns how many there are, and how many moments it tested.
    """
    changes, count = scratch.changes, 0
    for i in range(len(events)):
        row, hides = history.rows[events[i, ROW]], events[i, ROLES] == SEEN
        changes[count, _MOMENT], changes[count, _CAN_START_MATCH] = row.live_from, not hides
        count += row.live_from != LONG_AGO
        changes[count, _MOMENT], changes[count, _CAN_START_MATCH] = row.live_until, hides
        count += row.live_until != NEVER
    shell_sort(changes, ZERO, count)
    fired, tested = 0, 1
    matching = last_trigger(pattern, history, events, LONG_AGO + ZERO, scratch.by_actor) >= 0
    at = 0
    while at < count:
        # A change can either only start a match or only end one, so skip those that can have no
        # effect.
        if matching == changes[at, _CAN_START_MATCH]:
            at += 1
            continue
        end = at + 1
        while not matching and end < count and changes[end, _CAN_START_MATCH]:
            end += 1
        # None of a series of starting changes can undo a match, so a binary search finds the first
        # of `changes[at:end]` that has an effect.
        high = end
        while at < high:
            middle, tested = (at + high) >> 1, tested + 1
            last = last_trigger(
                pattern, history, events, changes[middle, _MOMENT], scratch.by_actor
            )
            at, high = (middle + 1, high) if (last >= 0) == matching else (at, middle)
        if at < end:
            scratch.moments[fired], matching = changes[at, _MOMENT], not matching
            fired, at = fired + matching, at + 1
    return fired, tested


@step
def _matches_throughout(
    pattern: Pattern, history: ItemHistory, events: I64, scratch: Scratch
) -> bool:
    """Whether these events made a match before the batch, and nothing in the batch can end it."""
    for i in range(len(events)):
        if history.rows[events[i, ROW]].live_until != NEVER or events[i, ROLES] == SEEN:
            return False
    return last_trigger(pattern, history, events, LONG_AGO + ZERO, scratch.by_actor) >= 0


@kernel
def events_for_user(
    pattern: Pattern, recipient: Recipient, history: ItemHistory, scratch: Scratch
) -> int:
    """Fill `scratch.events` with the events that play a role for this user, sorted by time.

    Returns how many there are, or 0 if nothing can fire.

    On a busy item, most of the users who are evaluated match already. A few of their events are
    enough to show that, so those that are cheap to list are tried first: the stable triggers if
    anyone can trigger, or else the events of the actors in an incomplete linked list.
    """
    visibility, links, last_link, links_are_complete = recipient
    is_partial = len(scratch.stable_triggers) > 0 or (
        last_link != NOT_LINKED and not links_are_complete
    )
    while True:
        triggers = scratch.stable_triggers if is_partial else scratch.anyone_triggers
        count = _collect_events(pattern, recipient, history, triggers, scratch.events)
        if not is_partial:
            return count
        if _matches_throughout(pattern, history, scratch.events[:count], scratch):
            return 0
        last_link = last_link if links_are_complete else NOT_LINKED
        recipient, is_partial = Recipient(visibility, links, last_link, links_are_complete), False
