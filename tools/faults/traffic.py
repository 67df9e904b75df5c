"""The callers of a run: they publish, wait, roam, moderate, ask, register and subscribe."""

import itertools
import json
import random
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from operator import methodcaller

from confluent_kafka import KafkaException, Producer

from recservice import (
    Client,
    Event,
    NotFoundError,
    RecServiceError,
    recommend_query,
    social_proof_query,
)
from recservice.kernels.texts import texts_to_list
from recservice.log.kafka import KafkaLog
from recservice.log.window import read_between
from recservice.times import now_ms
from recservice.v1.queries_pb2 import Query, RecommendResponse, SocialProofResponse
from recservice.v1.standing_pb2 import Candidate
from tools.faults.history import Answer, History, Received
from tools.faults.moderation import GRAPH, MEMBERS, QUERY, Moderation
from tools.faults.roaming import Roamers, Step
from tools.faults.sightings import look_around, sighting_of
from tools.faults.world import QUERIES, Sending, World, datetime_of

EVENTS_TOPIC = "recservice.events.engagements"
BLOCKS_TOPIC = "recservice.contexts.blocks"
ITEMS_TOPIC = "recservice.catalog.items"
ACCOUNTS_TOPIC = "recservice.catalog.accounts"
STANDING_QUERIES = [*QUERIES, QUERY]

_LATE_TOPIC = "recservice.candidates.late"
_REGISTER_EVERY_S = 2
_BATCH_EVERY_S = 0.2
_MODERATE_EVERY_S = 1  # Each round waits, and more waits would use up two cores.
_ASK_EVERY_S = 0.05
_QUERY_DEADLINE_S = 5
_LOOK_BACK_MS = 15_000  # Longer than most outages, so that what was held up by one is checked too.


class Traffic(ExitStack):
    """No query is tried twice. Like a load balancer, it avoids a proxy that is known to be down."""

    def __init__(
        self,
        world: World,
        moderation: Moderation,
        history: History,
        proxies: Sequence[str],
        kafka: str,
        seed: int,
    ) -> None:
        super().__init__()
        self._world, self._history, self._seed = world, history, seed
        self._clients = [Client(address, timeout_s=_QUERY_DEADLINE_S) for address in proxies]
        self._kafka, self._moderation = kafka, moderation
        self._direct: tuple[Producer, int] | None = None
        self.roamers = Roamers(seed)
        self.avoided: str | None = None
        self._unseen: list[Sending] = []
        self._quiet, self._ended = threading.Event(), threading.Event()
        self._pool = self.enter_context(ThreadPoolExecutor(8 + len(STANDING_QUERIES)))
        for client in self._clients:
            self.callback(client.close)  # Before the pool, since that ends the subscriptions.
        self.callback(self._ended.set)
        self.callback(self._quiet.set)

    def client(self) -> Client:
        return random.choice([each for each in self._clients if each.address != self.avoided])

    def reconnect(self, address: str) -> None:
        """The proxy that was avoided is back."""
        next(each for each in self._clients if each.address == address).wait_until_ready()
        self.avoided = None

    def start(self) -> None:
        self._callers = [self._pool.submit(self._publish), self._pool.submit(self._wait)]
        self._callers += [self._pool.submit(self._ask, number) for number in range(2)]
        self._callers += [self._pool.submit(self._roam), self._pool.submit(self._register)]
        self._callers += [self._pool.submit(self._moderate), self._pool.submit(self._look)]
        self._subscribers = [
            self._pool.submit(self._subscribe, each["name"]) for each in STANDING_QUERIES
        ]

    def write_directly_to(self, partition: int) -> None:
        """From now on, some batches go straight to this partition of the events."""
        settings = {"socket.timeout.ms": 2000, "message.timeout.ms": 3000, "log_level": 0}
        self._direct = Producer({"bootstrap.servers": self._kafka, **settings}), partition

    def quiet_down(self) -> None:
        """Returns once every event is durable. Candidates are still read."""
        self._quiet.set()
        for caller in self._callers:
            caller.result()

    def end(self) -> None:
        self._ended.set()
        for client in self._clients:
            client.close()
        for subscriber in self._subscribers:
            subscriber.result()
        with closing(KafkaLog(self._kafka, {}, 1)) as log:
            for records in read_between(log, _LATE_TOPIC, {}, log.ends(_LATE_TOPIC)):
                for fields in map(json.loads, texts_to_list(records.values)):
                    parts = (fields[name] for name in ("query", "user", "item", "id"))
                    self._history.late_candidates.append(Received._make([*parts, 0]))

    def _publish(self) -> None:
        while not self._quiet.wait(_BATCH_EVERY_S):
            sending = Sending(now_ms())
            done, undone = self._world.next_batch(sending)
            at = datetime_of(sending.sent_ms)
            events = [Event(d.user, d.item, d.action, at, bool(d.undone)) for d in done + undone]
            while not self._ended.is_set():
                with suppress(RecServiceError):  # The broker may be away. Repeats are harmless.
                    if not self._write_directly(events):
                        self.client().publish(events)
                    sending.durable_ms = now_ms()
                    self._unseen.append(sending)
                    break
                self._ended.wait(_BATCH_EVERY_S)

    def _write_directly(self, events: Sequence[Event]) -> bool:
        """Whether it was this batch's turn, and all of it is durable."""
        if self._direct is None or random.random() < 0.7:
            return False
        (producer, partition), errors = self._direct, list[object]()
        for user, item, action, time, retract in events:
            fields = {"user": user, "item": item, "action": action, "retract": retract}
            value = json.dumps(fields | {"time": str(time)})
            try:
                producer.produce(
                    EVENTS_TOPIC,
                    value,
                    partition=partition,
                    on_delivery=lambda error, _: errors.append(error),
                )
            except KafkaException:  # The producer has yet to hear of the partition.
                return False
        return not producer.flush(10) and not any(errors)

    def _register(self) -> None:
        """Add a standing query, whatever fault is under way, and remove it once it has emitted."""
        for name in (f"late-{number}" for number in itertools.count()):
            self._history.registered_after_ms[name] = now_ms()
            query = QUERIES[0] | {"name": name, "output": {"topic": _LATE_TOPIC}}
            self._insist(lambda client: client.add_standing_query(query))  # noqa: B023
            while not self._quiet.wait(_REGISTER_EVERY_S) and not self._has_emitted(name):
                pass
            self._insist(lambda client: _remove(client, name))  # noqa: B023
            if self._quiet.is_set():
                return

    def _has_emitted(self, name: str) -> bool:
        with suppress(RecServiceError):
            return self.client().get_standing_query(name).candidates_emitted > 0
        return False

    def _wait(self) -> None:
        while not self._quiet.wait(2 * _BATCH_EVERY_S):
            durable = len(self._unseen)
            with suppress(RecServiceError):
                self.client().publish([], wait=True)
                for sending in self._unseen[:durable]:
                    sending.seen_ms = now_ms()
                del self._unseen[:durable]

    def _roam(self) -> None:
        while not self._unseen and not self._quiet.wait(_BATCH_EVERY_S / 10):
            pass  # Until there is a pulse to hear.
        self._insist(lambda client: client.publish([], wait=True))
        while not self._quiet.wait(2 * _BATCH_EVERY_S):
            user, hears, step = self.roamers.next_change()
            if self._insist(step):
                with self._counting_failures():
                    self.roamers.changed(user, hears, self.client(), self._history)

    def _moderate(self) -> None:
        moderation = self._moderation
        while not self._quiet.wait(_MODERATE_EVERY_S):
            for next_move in (moderation.next_post, moderation.next_change):
                move = next_move()
                if not self._insist(move.publish):
                    return
                moderation.finish(move)
            self._look_as(move.witness)
            self._insist(methodcaller("publish", moderation.next_events(), graph=GRAPH))

    def _look(self) -> None:
        """It goes on while a fault holds up the waits of `_moderate`."""
        chance = random.Random(f"{self._seed} look")
        while not self._quiet.wait(_BATCH_EVERY_S):
            self._look_as(chance.choice(MEMBERS))

    def _look_as(self, member: str) -> None:
        if posts := self._moderation.open_posts:
            with self._counting_failures():
                look_around(self.client(), member, posts, self._moderation.history)

    def _insist(self, step: Step) -> bool:
        """Repeat a step that may fail while Kafka or ZooKeeper is away. False if the run ends."""
        while not self._ended.is_set():
            with suppress(RecServiceError):
                step(self.client())
                return True
            self._ended.wait(_BATCH_EVERY_S)
        return False

    @contextmanager
    def _counting_failures(self) -> Iterator[None]:
        try:
            yield
        except RecServiceError as error:
            self._history.failures.append(f"{datetime_of(now_ms()):%X.%f}: {error}")

    def _ask(self, number: int) -> None:
        chance = random.Random(f"{self._seed} {number}")
        while not self._quiet.wait(_ASK_EVERY_S):
            asked_ms, client = now_ms(), self.client()
            queries = [self._query(chance, asked_ms) for _ in range(chance.choice([1, 1, 1, 8]))]
            with self._counting_failures():
                for query, response in zip(queries, _responses(client, queries), strict=True):
                    self._history.answers.append(_answer(query, response, asked_ms))
                # Only the latest are likely to be missing on a node.
                if latest := self.roamers.deaf[-3:]:
                    self.roamers.check(chance.choice(latest), client, self._history)

    def _query(self, chance: random.Random, asked_ms: int) -> Query:
        user, since = chance.choice(self._world.users), datetime_of(asked_ms - _LOOK_BACK_MS)
        if chance.random() < 0.5:
            return social_proof_query(user, self._world.open_items(), since=since, proof_limit=99)
        return recommend_query(user, since=since, proof_limit=99, limit=9999, include_seen=True)

    def _subscribe(self, name: str) -> None:
        """After an error it goes on from its cursor, through any proxy."""
        cursor = None
        while not self._ended.wait(_BATCH_EVERY_S):
            with suppress(RecServiceError, ValueError):  # The latter is from a closed client.
                for response in self.client().subscribe(name, cursor=cursor):
                    cursor, at_ms = response.next_cursor, now_ms()
                    self._history.failures += [f"{name} has a gap: {gap}" for gap in response.gaps]
                    for candidate in response.candidates:
                        self._receive(name, candidate, at_ms)

    def _receive(self, query: str, candidate: Candidate, at_ms: int) -> None:
        if query == QUERY["name"]:
            self._moderation.history.shown.append(sighting_of(candidate, at_ms))
        else:
            received = Received(query, candidate.user, candidate.item, candidate.id, at_ms)
            self._history.candidates.append(received)


def _remove(client: Client, name: str) -> None:
    with suppress(NotFoundError):  # An earlier try has worked after all.
        client.remove_standing_query(name)


_Response = RecommendResponse | SocialProofResponse


def _responses(client: Client, queries: list[Query]) -> list[_Response]:
    if len(queries) == 1:
        if queries[0].HasField("recommend"):
            return [client.call("Recommend", queries[0].recommend)]
        return [client.call("SocialProof", queries[0].social_proof)]
    results = client.batch(queries)
    for result in results:
        if result.HasField("error"):
            raise RecServiceError(result.error.message)
    return [r.recommend if r.HasField("recommend") else r.social_proof for r in results]


def _answer(query: Query, response: _Response, asked_ms: int) -> Answer:
    is_proof = query.HasField("social_proof")
    request = query.social_proof if is_proof else query.recommend
    return Answer(
        request.user,
        request.since.ToMilliseconds(),
        list(query.social_proof.items) if is_proof else None,
        {(proof.user, each.item) for each in response.results for proof in each.influencers},
        response.basis.snapshot,
        response.basis.fresh_as_of.ToMilliseconds(),
        asked_ms,
        now_ms(),
    )
