"""A made-up app on the recipe's tables: its seeded changes, and its feeds in plain SQL."""

import random

from tests.debezium.transactions import NEXT_MILLISECOND

USERS = [*range(1, 23), 2**53 + 1, 2**63 - 1]
_LANGUAGES = "'en'", "'en'", "'fi'", "'de'", "NULL"
_HASHTAGS = "NULL", "'{}'", "'{herons}'", "'{herons,spoilers}'", "'{rivers,NULL}'"
_VISIBILITIES = *["'public'"] * 6, *["'followers'"] * 3, "'direct'"

VIEWS = """
    CREATE VIEW active AS SELECT id FROM users WHERE suspended_at IS NULL;
    CREATE VIEW excluded (viewer, account) AS
        SELECT blocker_id, blocked_id FROM blocks UNION SELECT blocked_id, blocker_id FROM blocks;
    CREATE VIEW heard (viewer, account) AS
        SELECT follower_id, followee_id FROM follows
        WHERE followee_id IN (TABLE active) AND (follower_id, followee_id) NOT IN (TABLE excluded);
    CREATE VIEW visible AS
        SELECT active.id AS viewer, posts.* FROM active, posts
        WHERE kind = 'post' AND deleted_at IS NULL AND author_id IN (TABLE active)
            AND (active.id, author_id) NOT IN (TABLE excluded)
            AND (visibility = 'public' OR visibility = 'followers' AND (author_id = active.id
                OR (active.id, author_id) IN (SELECT follower_id, followee_id FROM follows)));
    CREATE VIEW timeline AS
        SELECT v.viewer, v.id, v.author_id, v.language, v.hashtags,
            date_trunc('milliseconds', max(shared.created_at)) AS at
        FROM visible v
        JOIN posts shared ON coalesce(shared.repost_of, shared.id) = v.id
        JOIN heard ON (heard.viewer, heard.account) = (v.viewer, shared.author_id)
        GROUP BY 1, 2, 3, 4, 5;
"""
TIMELINES = "SELECT viewer, id FROM timeline ORDER BY at DESC, id"
# Posts in English or Finnish without spoilers: a page of 8, with up to 2 by one author.
FILTERED_PAGES = """
    WITH wanted AS (
        SELECT *, row_number() OVER (PARTITION BY viewer, author_id ORDER BY at DESC, id) AS nth
        FROM timeline
        WHERE language IN ('en', 'fi') AND NOT coalesce(hashtags @> '{spoilers}', false)
    ), placed AS (
        SELECT *, row_number() OVER (PARTITION BY viewer ORDER BY at DESC, id) AS place
        FROM wanted WHERE nth <= 2
    )
    SELECT viewer, id FROM placed WHERE place <= 8 ORDER BY place
"""
MOST_LIKED = """
    SELECT v.viewer, v.id FROM visible v
    JOIN likes ON target_type = 'post' AND target_id = v.id AND likes.deleted_at IS NULL
    JOIN heard ON (heard.viewer, heard.account) = (v.viewer, likes.user_id)
    GROUP BY 1, 2 ORDER BY count(*) DESC, v.id
"""


def first_rows(rng: random.Random) -> str:
    """What the app holds before the connector starts, so that the snapshot has to bring it."""
    accounts = "".join(f"INSERT INTO users VALUES ({user});" for user in USERS)
    follows = "".join(f"{_follow(*rng.sample(USERS, 2))};" for _ in range(200))
    suspension = f"UPDATE users SET suspended_at = now() WHERE id = {USERS[0]};"
    return VIEWS + accounts + follows + transactions(rng, 400) + suspension


def transactions(rng: random.Random, count: int) -> str:
    """A script of transactions, some of which are rolled back."""
    lines = []
    for _ in range(count):
        kinds = rng.choices(
            [_change_of_post, _change_of_tie, _change_of_user], [12, 4, 1], k=rng.choice([1, 1, 4])
        )
        lines += ["BEGIN", *(f"DO $$ BEGIN {kind(rng)}; END $$" for kind in kinds)]
        lines.append("ROLLBACK" if rng.random() < 0.1 else "COMMIT")
    return ";\n".join(lines) + ";"


def _follow(user, other):
    return f"INSERT INTO follows VALUES ({user}, {other}) ON CONFLICT DO NOTHING"


def _any(rng, table, condition="true"):
    """A query for the id of one row, which the seed chooses."""
    order = f"md5(id || '/{rng.getrandbits(32)}')"
    return f"(SELECT id FROM {table} WHERE {condition} ORDER BY {order} LIMIT 1)"


def _change_of_post(rng):
    user, post = rng.choice(USERS), _any(rng, "posts", "kind = 'post'")
    visibility, language, hashtags = map(rng.choice, (_VISIBILITIES, _LANGUAGES, _HASHTAGS))
    write = (
        "INSERT INTO posts (author_id, visibility, language, hashtags) "
        f"VALUES ({user}, {visibility}, {language}, {hashtags})"
    )
    repost = (
        f"{NEXT_MILLISECOND}; INSERT INTO posts (author_id, kind, repost_of) "
        f"SELECT {user}, 'repost', id FROM {post} chosen ON CONFLICT DO NOTHING"
    )
    like = (
        f"{NEXT_MILLISECOND}; INSERT INTO likes (user_id, target_type, target_id) "
        f"SELECT {user}, 'post', id FROM {post} chosen ON CONFLICT DO NOTHING"
    )
    delete_softly = f"UPDATE posts SET deleted_at = now() WHERE id = {post}"
    deleted = _any(rng, "posts", "deleted_at IS NOT NULL")
    return rng.choice(
        [
            *[write, repost, like] * 5,
            f"UPDATE posts SET visibility = {visibility} WHERE id = {post}",
            f"UPDATE posts SET language = {language}, hashtags = {hashtags} WHERE id = {post}",
            f"UPDATE posts SET id = DEFAULT WHERE id = {post}",
            delete_softly,
            f"{delete_softly}; UPDATE posts SET deleted_at = NULL WHERE id = {post}",
            f"UPDATE posts SET deleted_at = NULL WHERE id = {deleted}",
            f"DELETE FROM posts WHERE id = {post}",
            f"DELETE FROM posts WHERE id = {_any(rng, 'posts', 'repost_of > 0')}",
            f"{write}; DELETE FROM posts WHERE id = currval('posts_id_seq')",
            f"DELETE FROM likes WHERE id = {_any(rng, 'likes')}",
        ]
    )


def _change_of_tie(rng):
    user, other = rng.sample(USERS, 2)
    block = f"INSERT INTO blocks VALUES (DEFAULT, {user}, {other}) ON CONFLICT DO NOTHING"
    block_back = f"INSERT INTO blocks VALUES (DEFAULT, {other}, {user}) ON CONFLICT DO NOTHING"
    unblock = f"DELETE FROM blocks WHERE (blocker_id, blocked_id) = ({user}, {other})"
    return rng.choice(
        [
            *[_follow(user, other)] * 3,
            *[f"DELETE FROM follows WHERE (follower_id, followee_id) = ({user}, {other})"] * 3,
            block,
            f"{block}; {block_back}; {unblock}",
            *[f"DELETE FROM blocks WHERE id = {_any(rng, 'blocks')}"] * 2,
        ]
    )


def _change_of_user(rng):
    user = rng.choice(USERS)
    suspend = f"UPDATE users SET suspended_at = now() WHERE id = {user}"
    restore = "UPDATE users SET suspended_at = NULL WHERE id ="
    return rng.choice(
        [
            suspend,
            f"{suspend}; {restore} {user}",
            *[f"{restore} {_any(rng, 'users', 'suspended_at IS NOT NULL')}"] * 2,
            f"UPDATE users SET discoverable = NOT discoverable WHERE id = {user}",
            f"DELETE FROM users WHERE id = {user}; INSERT INTO users VALUES ({user})",
        ]
    )
