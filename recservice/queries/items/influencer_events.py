"""The first step of every point query on events: finding the events of the user's influencers."""

from typing import NamedTuple

from recservice.graphs.influencers import influencers_for, most_follows
from recservice.graphs.realtime.runs import edge_count, locate_runs
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, own_user_follows, visibility_of
from recservice.kernels.compiler import I64, branchy_kernel
from recservice.kernels.hash_table import hash_of
from recservice.kernels.ids import key_of_id
from recservice.kernels.memory import Bytes

_EVENTS_PER_INFLUENCER = 25  # Looking an influencer up costs about as much as reading this many.


class InfluencerEvents(NamedTuple):
    visibility: Visibility
    influencers: Influencers
    runs: I64
    are_too_many: bool
    """If this is set, the rest may be incomplete, and the query must give up."""


@branchy_kernel
def influencer_events(
    scope: Bytes,
    period: Bytes,
    user: bytes,
    home: int,
    given: Influencers,
    max_influencers: int,
    max_events: int,
) -> InfluencerEvents:
    """The user's arguments are the fields of a `Requester`. `max_events` is from `QueryData`."""
    visibility = visibility_of(scope, hash_of(key_of_id(user)), home)
    follows = len(given.keys) or most_follows(own_user_follows(visibility))
    if follows * _EVENTS_PER_INFLUENCER > max_events:
        return InfluencerEvents(visibility, given, locate_runs(period, given.keys[:0]), True)
    influencers = influencers_for(visibility, given, max_influencers)
    runs = locate_runs(period, influencers.keys)
    return InfluencerEvents(visibility, influencers, runs, edge_count(runs) > max_events)
