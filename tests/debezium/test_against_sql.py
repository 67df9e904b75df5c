"""With the shipped recipes, a server's answers equal those of SQL on the tables."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.debezium.stack import FLATTEN, FLATTENED, USERS, WHOLE, Stack
from tests.debezium.transactions import session

# The table of blocks starts empty, so only the recipe creates its topic.
FIRST_ROWS = """
    INSERT INTO follows VALUES (1, 2), (2, 1017), (0, 3);
    INSERT INTO likes (user_id, target_type, target_id) VALUES (2, 'post', 1), (3, 'comment', 2);
"""
ODD_TYPES = """
    ALTER TABLE follows ALTER follower_id TYPE numeric(20, 0), ALTER followee_id TYPE numeric;
    ALTER TABLE blocks ALTER blocked_id TYPE numeric(20, 0);
    ALTER TABLE likes ALTER user_id TYPE numeric, ALTER target_id TYPE numeric(20, 0);
"""
WITH_SCHEMAS = {
    "value.converter.schemas.enable": "true",
    "decimal.handling.mode": None,
    "time.precision.mode": None,
}
RECIPES = {
    "whole": (WHOLE, {}, FIRST_ROWS),
    "flattened": (FLATTENED, FLATTEN, ODD_TYPES + FIRST_ROWS),
    "with schemas": (WHOLE, WITH_SCHEMAS, ODD_TYPES + FIRST_ROWS),
    # Only the surrogate key of blocks is the records' key, so a pair moves between partitions.
    "keyed by id": (
        WHOLE,
        {"message.key.columns": "public.likes:user_id"},
        FIRST_ROWS,
    ),
}


@pytest.fixture(scope="module", params=RECIPES)
def stack(request, tmp_path_factory, kafka):
    with Stack(tmp_path_factory.mktemp("stack"), kafka, *RECIPES[request.param]) as started:
        started.assert_equals_sql()
        yield started


@pytest.mark.parametrize("seed", range(4))
def test_random_transactions(stack, seed):
    """Two sessions race for the same follows and blocks. Each has its own users' likes."""
    rng = random.Random(seed)
    scripts = [session(rng, USERS, likers, 150) for likers in (USERS[::2], USERS[1::2])]
    with ThreadPoolExecutor() as pool:
        list(pool.map(stack.sql, scripts))
    assert {row[0] for row in stack.answers_of_sql()} == {"follows", "blocks", "post", "comment"}
    stack.assert_equals_sql()
    stack.assert_healthy()


def test_a_connector_that_is_killed_and_a_server_that_starts_later(stack):
    rng = random.Random(99)
    stack.sql(session(rng, USERS, USERS, 100))
    stack.debezium.kill()  # It sends again what it had sent since it last saved its offsets.
    stack.sql(session(rng, USERS, USERS, 50))
    stack.debezium.start()
    stack.assert_equals_sql()
    stack.assert_equals_sql(stack.serve("later"))
    stack.assert_healthy()
