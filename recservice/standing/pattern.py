"""A standing query in the form that kernels read.

A query has a few clauses: its trigger, `skip_seen` and each requirement. Each clause has a bit,
called a role. An event plays a role if it has the graph and the action that the clause asks for.
"""

from typing import NamedTuple

import numpy as np

from recservice.kernels.compiler import I64, step
from recservice.kernels.ids import keys_of
from recservice.kernels.texts import Texts, texts_from_list
from recservice.standing.validation import graphs_of
from recservice.v1.standing_pb2 import WHO_INFLUENCER, WHO_USER, StandingQuery

# The roles of the trigger and of `skip_seen`. Requirements have the bits after these.
TRIGGER, SEEN = 1, 2

_UNBOUNDED_MS = 2**60


class Pattern(NamedTuple):
    name: Texts  # The query's name, as a list of one text.
    min_influencers: int
    window_ms: int
    by_user: int
    """The roles that the user's own events play."""
    by_influencer: int
    """The roles that influencers' events play. If TRIGGER is not one, anyone's events play it."""
    required: int  # The roles of the requirements.
    clauses: I64
    """Rows of a role, a graph, an action's key, and a flag that says that any action will do."""


def pattern_of(query: StandingQuery) -> Pattern:
    """The pattern of a normalized query. Graphs are numbered as in `graphs_of`."""
    graphs, trigger = graphs_of(query), query.trigger
    clauses = [(TRIGGER, trigger.who, trigger.graph, list(trigger.actions))]
    if query.skip_seen:
        clauses.append((SEEN, WHO_USER, trigger.graph, []))
    for number, each in enumerate(query.require):
        clauses.append((SEEN << (number + 1), each.who, each.graph, list(each.actions)))
    rows = [
        (role, graphs.index(graph), key, not actions)
        for role, _, graph, actions in clauses
        for key in keys_of(texts_from_list([action.encode() for action in actions or ["0"]]))
    ]
    return Pattern(
        texts_from_list([query.name.encode()]),
        query.min_influencers,
        query.window.ToMilliseconds() if query.HasField("window") else _UNBOUNDED_MS,
        sum(role for role, who, *_ in clauses if who == WHO_USER),
        sum(role for role, who, *_ in clauses if who == WHO_INFLUENCER),
        sum(role for role, *_ in clauses if role > SEEN),
        np.array(rows, np.int64),
    )


@step
def roles_of(pattern: Pattern, graph: int, action: int) -> int:
    """The bit mask of the roles that an event with this graph and action key can play."""
    roles, clauses = 0, pattern.clauses
    for i in range(len(clauses)):
        if clauses[i, 1] == graph and (clauses[i, 2] == action or clauses[i, 3]):
            roles |= clauses[i, 0]
    return roles
