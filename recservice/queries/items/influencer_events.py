"""The first step of every point query on events: finding the events of the user's influencers."""

from typing import NamedTuple

from recservice.graphs.influencers import influencers_for
from recservice.graphs.realtime.runs import edge_count, locate_runs
from recservice.graphs.snapshot.context import Influencers
from recservice.graphs.visibility import Visibility, visibility_of
from recservice.kernels.compiler import I64, INT64_MAX, branchy_kernel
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
    too_many = max_events // _EVENTS_PER_INFLUENCER if max_events < INT64_MAX else max_events
    influencers = influencers_for(visibility, given, min(max_influencers, too_many))
    runs = locate_runs(period, influencers.keys)
    are_too_many = len(influencers.keys) == too_many or edge_count(runs) > max_events
    return InfluencerEvents(visibility, influencers, runs, are_too_many)
