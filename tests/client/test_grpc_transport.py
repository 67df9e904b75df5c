"""Both gRPC transports, against a stub of the service."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import grpc
import pytest

from recservice import AsyncClient, Client, NotFoundError
from recservice.v1.standing_pb2 import SubscribeResponse
from recservice.v1.status_pb2 import StatusResponse
from tests.client.fakes import Awaiting

TOKEN = "t" * 32


@pytest.fixture
def stub():
    stream_ended = threading.Event()

    def status(_, context):
        token = dict(context.invocation_metadata())["authorization"]
        return StatusResponse(problems=[token]).SerializeToString()

    def remove(_, context):
        context.abort(grpc.StatusCode.NOT_FOUND, "There is no such query.")

    def subscribe(_, context):
        context.add_callback(stream_ended.set)
        yield SubscribeResponse(next_cursor="a").SerializeToString()
        stream_ended.wait(30)

    handlers = {
        "Status": grpc.unary_unary_rpc_method_handler(status),
        "RemoveStandingQuery": grpc.unary_unary_rpc_method_handler(remove),
        "Subscribe": grpc.unary_stream_rpc_method_handler(subscribe),
    }
    service = grpc.method_handlers_generic_handler("recservice.v1.RecService", handlers)
    server = grpc.server(ThreadPoolExecutor(2), [service])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    yield SimpleNamespace(address=f"127.0.0.1:{port}", stream_ended=stream_ended)
    server.stop(None).wait()


@pytest.fixture(params=["blocking", "asyncio"])
def client(request, stub):
    async def in_loop():
        return AsyncClient(stub.address, token=TOKEN)

    with closing(asyncio.new_event_loop()) as loop:
        if request.param == "blocking":
            client = Client(stub.address, token=TOKEN)
        else:
            client = Awaiting(loop.run_until_complete(in_loop()), loop)
        with client:
            yield client


def test_a_call_carries_the_token(client):
    assert client.status().problems == [f"Bearer {TOKEN}"]


def test_a_status_code_is_raised_as_its_error(client):
    with pytest.raises(NotFoundError, match="no such query"):
        client.remove_standing_query("live")


def test_closing_a_subscription_cancels_the_rpc(client, stub):
    stream = client.subscribe("live")
    assert next(stream).next_cursor == "a"
    assert not stub.stream_ended.is_set()
    stream.close()
    assert stub.stream_ended.wait(10)
