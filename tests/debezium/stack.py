"""PostgreSQL, Debezium and a server, set up step by step as docs/debezium.md says."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from confluent_kafka.admin import AdminClient, NewTopic

from recservice import Client, Event
from recservice.times import now_ms
from tests.debezium.transactions import PAIRS
from tests.support import build, eventually
from tools.processes import start_server
from tools.servers.debezium import Debezium, read_properties
from tools.servers.postgres import Postgres

RECIPE = Path(__file__).parents[2] / "examples/topics/debezium"
WHOLE = (RECIPE.parent / "debezium.toml").read_text() + (RECIPE / "blocks.toml").read_text()
FLATTENED = (RECIPE / "flattened.toml").read_text()
CATALOG = (RECIPE / "catalog.toml").read_text()
FLATTENED_CATALOG = (RECIPE / "flattened-catalog.toml").read_text()
FLATTEN = read_properties(RECIPE / "flattened.properties")
# Each account has an event on its own id in the graph `probes`, so a feed lists a user's follows.
USERS = [0, 1, 2, 3, 1017, 100_000, 2**53 + 1, 2**63 - 1]
GRAPHS = {"post": "engagements", "comment": "comments"}
KEPT_TOPICS = {"posts": {"retention.ms": "-1"}, "users": {"cleanup.policy": "compact"}}


class Stack(ExitStack):
    """`connector` changes the shipped settings, and None removes one.

    `sql` runs first, and `meanwhile` runs while the connector starts.
    """

    def __init__(self, folder, kafka, settings=WHOLE, connector=None, sql="", meanwhile=""):
        super().__init__()
        self._folder, self._kafka, self._settings = folder, kafka, settings
        self._connector, self._first_sql, self._meanwhile = connector or {}, sql, meanwhile
        self._prefix = f"t{uuid.uuid4().hex}"

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.close()
            raise
        return self

    def _start(self):
        postgres = self.enter_context(Postgres(self._folder / "postgres.log"))
        self.sql = postgres.sql
        self.sql((RECIPE / "tables.sql").read_text() + self._first_sql)
        admin = AdminClient({"bootstrap.servers": self._kafka})
        topics = [NewTopic(f"{self._prefix}.public.{table}", 3) for table in (*PAIRS, "likes")]
        topics += [
            NewTopic(f"{self._prefix}.public.{table}", 3, config=config)
            for table, config in KEPT_TOPICS.items()
        ]
        for created in admin.create_topics(topics).values():
            created.result()
        connector = read_properties(RECIPE / "connector.properties") | self._connector
        connector = {key: value for key, value in connector.items() if value is not None}
        connector["topic.prefix"] = self._prefix
        running = self.enter_context(ThreadPoolExecutor()).submit(self.sql, self._meanwhile)
        self.debezium = self.enter_context(Debezium(self._folder, self._kafka, postgres, connector))
        running.result()
        self.build()
        self.client = self.serve("data")
        self.client.publish([Event(user, user) for user in USERS], graph="probes", wait=True)

    def build(self):
        for table, columns in PAIRS.items():
            as_of_ms = now_ms()
            rows = self.sql(f"SELECT {', '.join(columns)} FROM {table}")
            if table == "blocks" and not rows:
                continue  # The settings create this context.
            build(
                self._folder / "snapshots",
                [*rows, ("someone", "else")],  # A build needs a row, even if the table has none.
                context=table,
                as_of_ms=as_of_ms,
                excluding=table == "blocks",
            )

    def serve(self, data):
        own = '[graphs.probes]\ntopic = "app.probes"\n[erasures]\ntopic = "app.erasures"\n'
        config = self._folder / "settings.toml"
        config.write_text((self._settings + own).replace('"app.', f'"{self._prefix}.'))
        flags = "--config", config, "--kafka", self._kafka
        places = self._folder / "snapshots", self._folder / data
        server = self.enter_context(start_server(*places, *flags))
        client = self.enter_context(Client(server.address))
        client.wait_until_ready(600)
        return client

    def problems(self):
        return "\n".join(map(str, self.client.status().problems))

    def wait_for_problem(self, *words):
        eventually(lambda: all(word in self.problems() for word in words))

    def answers(self, client):
        def items(user, graph, **options):
            results = client.recommend(user, graph=graph, limit=1000, **options).results
            return [result.item for result in results]

        found = set()
        for user in map(str, USERS):
            others = [other for other in map(str, USERS) if other != user]
            heard = items(user, "probes", influencers=others)
            found |= {("blocks", user, other) for other in others if other not in heard}
            found |= {("follows", user, other) for other in items(user, "probes")}
            for kind, graph in GRAPHS.items():
                found |= {(kind, user, item) for item in items("guest", graph, influencers=[user])}
        return found

    def answers_of_sql(self):
        query = """
            CREATE TEMP VIEW excluded AS SELECT blocker_id, blocked_id FROM blocks
                UNION SELECT blocked_id, blocker_id FROM blocks;
            SELECT 'blocks', * FROM excluded;
            SELECT 'follows', follower_id, followee_id FROM follows
                WHERE (follower_id, followee_id) NOT IN (TABLE excluded);
            SELECT target_type, user_id, target_id FROM likes
                WHERE deleted_at IS NULL AND target_type IN ('post', 'comment');
        """
        return set(self.sql(query))

    def assert_equals_sql(self, client=None):
        """Twice in a row, so that a state on the way to a wrong one does not pass."""
        client, wanted = client or self.client, self.answers_of_sql()
        deadline = time.monotonic() + 30
        while self.answers(client) != wanted and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(1)
        found = self.answers(client)
        assert found == wanted, f"missing: {wanted - found}; not in the tables: {found - wanted}"

    def assert_healthy(self):
        status = self.client.status()
        assert not status.problems, status
        assert not any(each.bad_records for each in (*status.graphs, *status.follows)), status
