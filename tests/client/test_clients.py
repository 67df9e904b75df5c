"""Both clients over a fake transport, with no server."""

import asyncio
import inspect
import pydoc
import re
from datetime import timedelta

import pytest

import recservice
from recservice import (
    AsyncClient,
    Client,
    DeadlineError,
    Event,
    Follow,
    InvalidInputError,
    NotFoundError,
    PermissionDeniedError,
    UnauthenticatedError,
    UnavailableError,
)
from recservice.client.operations.publishing import EVENTS_PER_CALL
from recservice.v1.events_pb2 import EraseResponse, PublishResponse
from recservice.v1.queries_pb2 import BatchResponse, Query, RecommendResponse
from recservice.v1.service_pb2 import DESCRIPTOR
from recservice.v1.standing_pb2 import SubscribeRequest, SubscribeResponse
from recservice.v1.status_pb2 import StatusResponse
from tests.client.fakes import AsyncFakeTransport, Awaiting, FakeTransport

METHODS = DESCRIPTOR.services_by_name["RecService"].methods_by_name
READY = StatusResponse(ready=True)
PAGES = [SubscribeResponse(next_cursor=cursor) for cursor in "abc"]


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request):
    """A function from a script of replies to a client and its transport."""
    loop = asyncio.new_event_loop()

    def connect(*replies, mixin=None):
        fake, kind = FakeTransport(*replies), Client if request.param == "blocking" else AsyncClient
        subclass = type("Subclass", (mixin, kind), {}) if mixin else kind
        if kind is Client:
            return subclass._over(fake, "fake"), fake
        return Awaiting(subclass._over(AsyncFakeTransport(fake), "fake"), loop), fake

    yield connect
    loop.close()


def counted(request):
    return PublishResponse(count=len(request.events) + len(request.follows))


@pytest.mark.parametrize("name", Query.DESCRIPTOR.fields_by_name)
def test_a_query_sends_its_rpc_the_request_that_it_would_put_in_a_batch(connect, name):
    arguments = {"social_proof": ["me", [1]], "community_vector": [], "describe_community": [0]}
    given, response = arguments.get(name, ["me"]), object()
    client, fake = connect(response)
    assert getattr(client, name)(*given) is response
    [(method, request, _)] = fake.sent
    assert METHODS[method].input_type == request.DESCRIPTOR
    assert Query(**{name: request}) == getattr(recservice, f"{name}_query")(*given)


def test_options_become_fields(connect):
    client, fake = connect(RecommendResponse())
    client.recommend(7, window="1h", walks=5, limit=None)
    assert Query(recommend=fake.requests[0]) == Query(
        recommend={"user": "7", "window": timedelta(hours=1), "salsa": {"walks": 5}}
    )


def test_a_batch_is_answered_in_the_order_of_its_queries(connect):
    client, _ = connect(BatchResponse(results=[{"index": index} for index in (2, 0, 1)]))
    results = client.batch(recservice.recommend_query(user) for user in "abc")
    assert [result.index for result in results] == [0, 1, 2]


@pytest.mark.parametrize(("method", "kind"), [("publish", Event), ("publish_follows", Follow)])
def test_records_go_in_chunks_and_only_the_last_call_waits(connect, method, kind):
    client, fake = connect(counted)
    count = 2 * EVENTS_PER_CALL + 1
    assert getattr(client, method)((kind("me", n) for n in range(count)), wait=True) == count
    assert [(counted(request).count, request.wait) for request in fake.requests] == [
        (EVENTS_PER_CALL, False),
        (EVENTS_PER_CALL, False),
        (1, True),
    ]


def test_publishing_nothing_still_waits(connect):
    client, fake = connect(counted)
    assert client.publish([], wait=True) == 0
    assert [request.wait for request in fake.requests] == [True]


def test_erasures_go_in_chunks(connect):
    client, fake = connect(EraseResponse())
    assert client.erase(users=range(EVENTS_PER_CALL + 1), items=["x"], wait=True) is None
    assert [(len(r.users), len(r.items), r.wait) for r in fake.requests] == [
        (EVENTS_PER_CALL, 1, False),
        (1, 0, True),
    ]


def test_a_failed_call_raises_the_transports_error_and_ends_the_operation(connect):
    error = UnavailableError("The log is down.")
    client, fake = connect(counted, error)
    with pytest.raises(UnavailableError) as raised:
        client.publish(Event("me", n) for n in range(2 * EVENTS_PER_CALL + 1))
    assert (raised.value, error.__context__, len(fake.sent)) == (error, None, 2)


def test_a_wrong_argument_sends_nothing(connect):
    client, fake = connect()
    with pytest.raises(InvalidInputError, match="cannot be made"):
        client.recommend("me", limit=-1)
    with pytest.raises(InvalidInputError, match="not an id"):
        client.publish([Event("me", 1.5)])
    with pytest.raises(TypeError, match="recommend"):
        client.recommend()
    assert not fake.sent


def test_the_timeout_may_be_changed_between_calls(connect):
    client, fake = connect(READY)
    client.status()
    client.timeout_s = 3600
    client.status()
    assert [each.timeout_s for each in fake.sent] == [30, 3600]


def test_a_subclass_sees_the_calls_of_other_methods(connect):
    seen = []

    class Logging:
        def call(self, method, request):
            seen.append(method)
            return super().call(method, request)

    client, _ = connect(PublishResponse(), mixin=Logging)
    client.recommend("me")
    client.publish([])
    client.remove_standing_query("live")
    assert seen == ["Recommend", "Publish", "RemoveStandingQuery"]


def test_a_wait_outlasts_errors_and_replicas_that_are_behind(connect):
    behind = StatusResponse(ready=True, waiting_for=["a replica"])
    client, fake = connect(UnavailableError("Starting."), StatusResponse(), behind, READY)
    assert client.wait_until_ready(100) is READY
    timeouts = [each.timeout_s for each in fake.sent]
    assert len(timeouts) == 4
    assert 30 < timeouts[-1] < timeouts[0] - 0.1 < 100


@pytest.mark.parametrize("kind", [UnauthenticatedError, PermissionDeniedError])
def test_a_refused_token_ends_a_wait(connect, kind):
    client, _ = connect(kind("No."), READY)
    with pytest.raises(kind):
        client.wait_until_ready()


def test_a_wait_that_runs_out_says_what_it_last_saw(connect):
    client, fake = connect(UnavailableError("Down."))
    with pytest.raises(DeadlineError, match="No server answered at fake within 0 s") as raised:
        client.wait_until_ready(0)
    assert (raised.value.__context__, fake.sent) == (None, [("Status", b"", 1)])
    client, _ = connect(StatusResponse(waiting_for=["a snapshot"]), UnavailableError("Down."))
    with pytest.raises(DeadlineError, match=r"fake is not ready .* waiting for a snapshot"):
        client.wait_until_ready(0.1)


def test_a_subscription_starts_when_it_is_read_and_ends_with_the_stream(connect):
    client, fake = connect(*PAGES)
    stream = client.subscribe("live", stop_at_end=True)
    assert not fake.sent
    assert list(stream) == PAGES
    assert fake.sent == [("Subscribe", SubscribeRequest(name="live", stop_at_end=True), None)]


def test_closing_a_subscription_cancels_its_stream(connect):
    client, fake = connect(*PAGES)
    stream = client.subscribe("live")
    assert (next(stream), fake.open_streams) == (PAGES[0], 1)
    stream.close()
    assert fake.open_streams == 0


def test_cancelling_the_task_that_reads_a_subscription_cancels_its_stream():
    fake = FakeTransport(*PAGES)

    async def read():
        async for _ in AsyncClient._over(AsyncFakeTransport(fake), "fake").subscribe("live"):
            pass

    async def cancel():
        task = asyncio.create_task(read())
        while not fake.open_streams:
            await asyncio.sleep(0)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        assert fake.open_streams == 0

    asyncio.run(cancel())


def test_a_subscription_raises_the_error_that_ends_its_stream(connect):
    client, _ = connect(PAGES[0], NotFoundError("It was removed."))
    stream = client.subscribe("live")
    assert next(stream) == PAGES[0]
    with pytest.raises(NotFoundError):
        next(stream)


def test_leaving_the_block_closes_the_transport(connect):
    client, fake = connect()
    with client:
        assert not fake.is_closed
    assert fake.is_closed


@pytest.mark.parametrize("kind", [Client, AsyncClient])
def test_methods_look_as_if_they_were_written_in_the_class(kind):
    assert str(inspect.signature(kind.remove_standing_query)) == "(self, name: str) -> None"
    assert str(inspect.signature(kind._over(None, "").remove_standing_query)).startswith("(name")
    assert inspect.iscoroutinefunction(kind.recommend) == (kind is AsyncClient)
    manual = re.sub(
        r"[\s|]+", " ", pydoc.plain(pydoc.render_doc(kind))
    )  # It wraps long signatures.
    assert "recommend( self, user: str int None, **options" in manual
    assert "The items that the user's influencers are acting on" in manual


def test_doubtful_dates_are_logged_once_for_all_the_calls_even_if_one_fails(connect, caplog):
    reply = PublishResponse(count=EVENTS_PER_CALL, dated_ahead=2, too_old=3)
    client, _ = connect(reply, reply, InvalidInputError("No."))
    with pytest.raises(InvalidInputError):
        client.publish([Event("a", "b")] * (2 * EVENTS_PER_CALL + 1))
    ahead, old = caplog.messages
    assert ahead.startswith("4 of 20,000 events for graph engagements are dated ahead")
    assert old.startswith("6 of 20,000 events for graph engagements are older than")
