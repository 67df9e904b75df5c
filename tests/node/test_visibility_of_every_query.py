"""Every row of the table of queries, and every blend, treats what a user may not see as erased.

The requests are made from the table and from the messages' field names. So a new query or algorithm
is tested as soon as it has a row, and fails here unless it applies the rule.
"""

import itertools
import math

import pytest
from google.protobuf.json_format import MessageToDict

from recservice.errors import InvalidInputError, NotFoundError
from recservice.node.node import running
from recservice.node.service import NodeService
from recservice.queries.table import QUERIES
from recservice.settings.schema import Settings
from recservice.times import now_ms, timestamp
from recservice.v1.events_pb2 import EraseRequest, PublishRequest
from tests.matrices import clubs
from tests.support import build, run

USER, AUTHOR, SECRET = "me", "maker", "secret"
FOLLOWED = ["star-0-0", "star-0-1", "star-0-2"]
# One that the user follows, one that they would be offered, and one that is like them.
SECRET_ACCOUNTS = ["star-0-0", "star-0-5", "fan-0-19"]
FOLLOWS = [
    *clubs(3),
    *((star, fan) for fan, star in clubs(3, 1)[::3]),
    *((USER, star) for star in FOLLOWED),
    *itertools.product(FOLLOWED, ["star-0-5", "fan-0-19"]),
    ("star-0-5", USER),
]
# The secret item is the only way from "public" to "behind", so a walk must not step on it.
EVENTS = [
    *itertools.product([*FOLLOWED[1:], "fan-0-1", "fan-0-2"], ["public", SECRET]),
    *itertools.product(["fan-0-3", "fan-0-4"], [SECRET, "behind"]),
]
SETTINGS = {
    "contexts": {"blocks": {"excluding": True, "both_ways": True}},
    "blends": {
        "items": {
            "of": "items",
            "sources": [{}, {"algorithm": "salsa"}, {"algorithm": "communities"}],
        },
        "accounts": {"of": "accounts", "sources": [{}, {"algorithm": "communities"}]},
    },
}
# These fields say which rule has applied, or when. All the others must be equal.
_MAY_DIFFER = {"basis", "reason", "context", "author", "popularAsOf"}


def requests_for(query, algorithm):
    """The row's requests: each way to name a subject, with the fallback and without."""
    fields = query.request.DESCRIPTOR.fields_by_name
    subjects = {
        "item": ["public", SECRET],
        "items": [["public", SECRET]],
        "account": SECRET_ACCOUNTS,
        "accounts": [SECRET_ACCOUNTS],
        "community": range(3),
    }
    named = [
        {name: value} for name, values in subjects.items() if name in fields for value in values
    ]
    ways = [{}, {"fallback": True}, {"order": "ORDER_NEWEST"}, {"source": "SOURCE_PRECOMPUTED"}]
    ways += (
        [{"blend": query.blend_of}] if query.blend_of and algorithm is query.algorithms[0] else []
    )
    for subject, way, user in itertools.product([{}, *named], ways, [{"user": USER}, {}]):
        number = {"algorithm": algorithm.number} if algorithm.number and "blend" not in way else {}
        if (given := subject | way | user | number).keys() <= set(fields):
            request = query.request(**given)
            if query._algorithm_of(request) is algorithm:
                yield request


def comparable(value):
    if isinstance(value, dict):
        return {key: comparable(each) for key, each in value.items() if key not in _MAY_DIFFER}
    return list(map(comparable, value)) if isinstance(value, list) else value


class Site:
    def __init__(self, service):
        self._calls, self._time_ms = service.calls, now_ms()
        self.rows = {
            (query.method, number): list(requests_for(query, algorithm))
            for query in QUERIES.values()
            for number, algorithm in enumerate(query.algorithms)
        }

    def call(self, method, request):
        return self._calls[method](request.SerializeToString(), math.inf)

    def publish(self, context=None, **records):
        """Later calls date their records later."""
        self._time_ms += 1
        dated = {k: [r | {"time": timestamp(self._time_ms)} for r in v] for k, v in records.items()}
        self.call("Publish", PublishRequest(**dated, context=context, wait=True))

    def answers(self):
        """For each row, the answer to each of its requests that is valid."""
        answers = {row: {} for row in self.rows}
        for (method, number), requests in self.rows.items():
            for request in requests:
                try:
                    response = QUERIES[method].response.FromString(self.call(method, request))
                except InvalidInputError, NotFoundError:
                    continue
                key = bool(getattr(request, "user", "")), str(MessageToDict(request))
                answers[method, number][key] = comparable(MessageToDict(response))
        return answers


@pytest.fixture(scope="module")
def phases(tmp_path_factory):
    """The answers with nothing restricted, under each restriction in turn, and after erasures."""
    snapshots = tmp_path_factory.mktemp("snapshots")
    build(snapshots, FOLLOWS, partitions=2, as_of_ms=0)
    run("derive", "communities", "--snapshots", snapshots, "--communities", 3)
    run("derive", "ranker", "--snapshots", snapshots)
    run("derive", "who-to-follow", "--snapshots", snapshots)

    def blocks(pairs, retract):
        follows = [{"user": a, "influencer": b, "retract": retract} for a, b in pairs]
        return {"context": "blocks", "follows": follows}

    def of_accounts(ids):
        return {
            "hidden account": lambda on: {"accounts": [{"id": each, "hidden": on} for each in ids]},
            "blocked": lambda on: blocks([(USER, each) for each in ids], not on),
            "blocking": lambda on: blocks([(each, USER) for each in ids], not on),
        }

    def item(**fields):
        return {"items": [{"id": SECRET, "author": AUTHOR, **fields}]}

    of_item = of_accounts([AUTHOR]) | {
        "hidden": lambda on: item(hidden=on),
        "for followers": lambda on: item(audience="AUDIENCE_FOLLOWERS" if on else None),
    }
    found = {}
    for kind, restrictions, erasure in (
        ("item", of_item, EraseRequest(items=[SECRET], wait=True)),
        ("accounts", of_accounts(SECRET_ACCOUNTS), EraseRequest(users=SECRET_ACCOUNTS, wait=True)),
    ):
        places = {"snapshots": snapshots, "data": tmp_path_factory.mktemp("data")}
        with running(Settings.model_validate(SETTINGS | places)) as node:
            site = Site(NodeService(node))
            site.publish(**item(), events=[{"user": user, "item": id_} for user, id_ in EVENTS])
            found[kind] = answers = {"open": site.answers()}
            for name, records in restrictions.items():
                site.publish(**records(True))
                answers[name] = site.answers()
                site.publish(**records(False))
                assert site.answers() == answers["open"], f"{name} is not undone"
            site.call("Erase", erasure)
            answers["erased"] = site.answers()
    return found


ROWS = [
    (query.method, number) for query in QUERIES.values() for number in range(len(query.algorithms))
]


@pytest.mark.parametrize("row", ROWS, ids=str)
def test_what_the_user_may_not_see_is_as_if_erased(phases, row):
    for kind, answers in phases.items():
        for name in answers.keys() - {"open", "erased"}:
            for (has_user, request), answer in answers[name][row].items():
                # A block concerns only the user, so it leaves a request without a user as it was.
                same_as = "erased" if has_user or not name.startswith("block") else "open"
                assert answer == answers[same_as][row][has_user, request], (kind, name, request)


@pytest.mark.parametrize("row", ROWS, ids=str)
def test_the_row_does_show_the_secrets_while_they_are_open(phases, row):
    """Otherwise the test above could not fail. If this does, add to `requests_for` or the world."""
    changed = [
        kind for kind, answers in phases.items() if answers["open"][row] != answers["erased"][row]
    ]
    is_about_items = QUERIES[row[0]].algorithms[row[1]].needs.graph
    assert ("item" if is_about_items else "accounts") in changed
