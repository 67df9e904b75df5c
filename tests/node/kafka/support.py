"""What the tests on Kafka share. In their snapshot, `me` follows `a` and `troll`."""

from recservice import Event
from tests.support import eventually, own_topics

LIVE = {"name": "live", "trigger": {}}


def config_for(prefix, top="", graph=""):
    """The topics are PREFIX.engagements, .follows, .blocks, .erasures and .out.QUERY."""
    tables = own_topics(prefix, graphs=["engagements"], contexts=["follows", "blocks"])
    tables = tables.replace("[contexts.follows]", f"{graph}\n[contexts.follows]")
    return f"{top}\n" + tables.replace("[erasures]", "excluding = true\n[erasures]")


def publish(client, start, end, **options):
    client.publish([Event("a", number) for number in range(start, end)], **options)


def items(client):
    return sorted(int(result.item) for result in client.recommend("me", limit=10_000).results)


def notified(client):
    """The items of all candidates so far, with repeats."""
    client.publish([], wait=True)
    eventually(lambda: not client.get_standing_query("live").lag)
    responses = client.subscribe("live", stop_at_end=True)
    return sorted(int(each.item) for response in responses for each in response.candidates)


def problem(client, words):
    """Waits for a problem that has these words."""
    return eventually(lambda: next((p for p in client.status().problems if words in p), None))


def gaps(status):
    return [(gap.wanted_offset, gap.resumed_offset) for gap in status.gaps]
