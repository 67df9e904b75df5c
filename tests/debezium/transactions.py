"""Seeded random transactions on the tables of examples/topics/debezium/tables.sql."""

import random

PAIRS = {"follows": ("follower_id", "followee_id"), "blocks": ("blocker_id", "blocked_id")}
NOW = "(clock_timestamp() AT TIME ZONE 'UTC')"
# Two lives of one like cannot be told apart if they begin in the same millisecond.
NEXT_MILLISECOND = "PERFORM pg_sleep(0.002)"


def change_of_pair(rng: random.Random, users) -> str:
    table = rng.choice(list(PAIRS))
    one, other = PAIRS[table]
    a, b, c = rng.sample(users, 3)
    where = f"WHERE {one} = {a} AND {other} = {b}"
    insert = f"INSERT INTO {table} ({one}, {other}) VALUES ({a}, {b}) ON CONFLICT DO NOTHING"
    delete = f"DELETE FROM {table} {where}"
    unread = "id = DEFAULT" if table == "blocks" else "created_at = now()"
    return rng.choice(
        [
            *[insert] * 4,
            delete,
            f"{delete}; {insert}",
            f"{insert}; {delete}",
            f"{insert}; {delete}; {insert}",
            f"DELETE FROM {table} WHERE {one} = {a} AND {other} > {b}",
            f"UPDATE {table} SET {unread} WHERE {one} = {a}",
            f"UPDATE {table} SET {other} = {c} {where}",
            f"UPDATE {table} SET {one} = {c} {where}",
            f"UPDATE {table} SET {one} = {other}, {other} = {one} {where}",
            f"UPDATE {table} SET {other} = {c} {where}; "
            f"UPDATE {table} SET {other} = {b} WHERE {one} = {a} AND {other} = {c}",
        ]
    )


def change_of_like(rng: random.Random, users) -> str:
    user, other_user = rng.sample(users, 2)
    (kind, other_kind), (item, other_item) = (
        rng.choices(["post", "comment", "story"], [3, 2, 1], k=2),
        rng.sample([0, 1, 2, 2**53 + 1], 2),
    )
    where = f"WHERE user_id = {user} AND target_type = '{kind}' AND target_id = {item}"
    live = f"{where} AND deleted_at IS NULL"
    into = "INSERT INTO likes (user_id, target_type, target_id, created_at) VALUES"
    insert = (
        f"{NEXT_MILLISECOND}; {into} ({user}, '{kind}', {item}, DEFAULT) ON CONFLICT DO NOTHING"
    )
    delete, update = f"DELETE FROM likes {live}", f"{NEXT_MILLISECOND}; UPDATE likes SET"
    fresh_item = rng.randrange(100, 10**9)
    return rng.choice(
        [
            *[insert] * 4,
            delete,
            f"{delete}; {insert}",
            f"{insert}; {delete}",
            f"{update} deleted_at = {NOW} {live}",
            f"{update} deleted_at = {NOW} {live}; {insert}",
            f"{update} deleted_at = NULL {where}",
            f"DELETE FROM likes WHERE user_id = {user} AND deleted_at IS NOT NULL",
            f"{update} id = DEFAULT WHERE user_id = {user}",
            f"{update} target_id = {other_item} {live}",
            f"{update} target_type = '{other_kind}' {live}",
            f"{update} user_id = {other_user} {live}",
            f"{update} created_at = created_at - interval '1 hour' {live}",
            f"{into} ({user}, 'post', {fresh_item}, {NOW} + interval '2 seconds'); "
            f"DELETE FROM likes WHERE target_id = {fresh_item}",
        ]
    )


def session(rng: random.Random, users, likers, count: int) -> str:
    """A script of transactions. Some are rolled back, whole or in part."""
    lines = ["SET deadlock_timeout = '20ms'"]
    for _ in range(count):
        lines.append("BEGIN")
        for _ in range(rng.choice([1, 1, 2, 6])):
            is_like = rng.random() < 0.4
            change = change_of_like(rng, likers) if is_like else change_of_pair(rng, users)
            undone = "EXCEPTION WHEN unique_violation OR deadlock_detected THEN NULL"
            lines.append(f"DO $$ BEGIN {change}; {undone}; END $$")
        lines.append("ROLLBACK" if rng.random() < 0.1 else "COMMIT")
    return ";\n".join(lines) + ";"
