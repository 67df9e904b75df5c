"""With the recipe for posts and users, every user's feeds equal those of SQL on the tables."""

import random
import time

import pytest

from tests.debezium import app
from tests.debezium.stack import CATALOG, FLATTEN, FLATTENED, FLATTENED_CATALOG, WHOLE, Stack
from tests.support import eventually

RECIPES = {"whole": (WHOLE + CATALOG, {}), "flattened": (FLATTENED + FLATTENED_CATALOG, FLATTEN)}
QUERIES = {"timeline": app.TIMELINES, "filtered": app.FILTERED_PAGES, "liked": app.MOST_LIKED}
TIMELINE = {"graph": "posts", "order": "newest", "include_seen": True}
FILTER = {"any_tags": ["lang:en", "lang:fi"], "no_tags": ["#spoilers"], "max_per_author": 2}


@pytest.fixture(scope="module", params=RECIPES)
def stack(request, tmp_path_factory, kafka):
    rows = app.first_rows(random.Random(0))
    with Stack(tmp_path_factory.mktemp("stack"), kafka, *RECIPES[request.param], rows) as started:
        assert_feeds_equal_sql(started)
        yield started


def all_pages(client, user, **options):
    items, cursor = [], None
    while cursor != "":
        page = client.recommend(user, limit=20, cursor=cursor, **options)
        items, cursor = items + [result.item for result in page.results], page.next_cursor
    return items


def feeds(client):
    found = {}
    for user in map(str, app.USERS):
        filtered = client.recommend(user, limit=8, **TIMELINE, **FILTER).results
        found["timeline", user] = all_pages(client, user, **TIMELINE)
        found["filtered", user] = [result.item for result in filtered]
        found["liked", user] = all_pages(client, user, include_seen=True)
    return found


def feeds_of_sql(stack):
    found = {(name, str(user)): [] for name in QUERIES for user in app.USERS}
    for name, query in QUERIES.items():
        for user, item in stack.sql(query):
            found[name, user].append(item)
    return found


def assert_feeds_equal_sql(stack, client=None):
    """Twice in a row, so that a state on the way to a wrong one does not pass."""
    client, wanted = client or stack.client, feeds_of_sql(stack)
    for name, least in ("timeline", 21), ("filtered", 8), ("liked", 10):
        assert max(len(wanted[name, str(user)]) for user in app.USERS) >= least
    deadline = time.monotonic() + 30
    while feeds(client) != wanted and time.monotonic() < deadline:
        time.sleep(0.1)
    time.sleep(1)
    assert feeds(client) == wanted
    status = client.status()
    assert not status.problems
    assert not any(each.bad_records for each in (*status.graphs, *status.follows, *status.catalog))


@pytest.mark.parametrize("seed", range(1, 4))
def test_random_changes(stack, seed):
    stack.sql(app.transactions(random.Random(seed), 300))
    assert_feeds_equal_sql(stack)


def test_a_suspension_a_restoration_and_a_deleted_user(stack):
    before, (user, *_) = feeds_of_sql(stack), stack.sql(app.TIMELINES)[0]
    stack.sql(f"UPDATE users SET suspended_at = now() WHERE id = {user}")
    assert feeds_of_sql(stack)["timeline", user] == []
    assert_feeds_equal_sql(stack)
    stack.sql(f"UPDATE users SET suspended_at = NULL WHERE id = {user}")
    assert feeds_of_sql(stack) == before
    assert_feeds_equal_sql(stack)
    stack.sql(f"DELETE FROM users WHERE id = {user}")
    assert_feeds_equal_sql(stack)


def test_a_user_who_is_not_discoverable_is_not_suggested(stack):
    def suggested():
        answers = (stack.client.who_to_follow(user, limit=100, seed=1) for user in app.USERS)
        return {result.user for answer in answers for result in answer.results}

    account = min(suggested())
    stack.sql(f"UPDATE users SET discoverable = false WHERE id = {account}")
    eventually(lambda: account not in suggested())
    assert not suggested() & {
        id_ for (id_,) in stack.sql("SELECT id FROM users WHERE NOT discoverable")
    }


def test_a_connector_that_is_killed_and_a_server_that_starts_later(stack):
    rng = random.Random(99)
    stack.sql(app.transactions(rng, 100))
    stack.debezium.kill()  # It sends again what it had sent since it last saved its offsets.
    stack.sql(app.transactions(rng, 50))
    stack.debezium.start()
    assert_feeds_equal_sql(stack)
    assert_feeds_equal_sql(stack, stack.serve("later"))


def test_a_suspension_just_after_the_snapshot_wins_over_the_snapshots_row(tmp_path, kafka):
    accounts = range(1, 20_001)
    rows = f"INSERT INTO users SELECT generate_series(1, {len(accounts)});"
    suspensions = f"""
        DO $$ BEGIN FOR n IN 1..{len(accounts)} LOOP
            UPDATE users SET suspended_at = now() WHERE id = n;
            COMMIT;
            EXIT WHEN EXISTS (SELECT FROM pg_stat_replication WHERE state = 'streaming');
            PERFORM pg_sleep(0.003);
        END LOOP; END $$
    """
    with Stack(tmp_path, kafka, WHOLE + CATALOG, sql=rows, meanwhile=suspensions) as stack:

        def record_counts():
            return {part.name: part.records for part in stack.client.status().catalog}

        def hidden():
            results = stack.client.check_visibility(None, accounts=accounts).results
            return {(result.account,) for result in results if not result.visible}

        suspended = set(stack.sql("SELECT id FROM users WHERE suspended_at IS NOT NULL"))
        assert 0 < len(suspended) < len(accounts)
        eventually(lambda: record_counts()["accounts"] == len(accounts))
        eventually(lambda: hidden() == suspended, 30)
