"""Turns an operation into a method that performs the operation's steps, blocking or in asyncio."""

import asyncio
import functools
import inspect
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import aclosing
from typing import TYPE_CHECKING, Any, Concatenate, get_args

from recservice.client.operations.steps import (
    Call,
    GetAddress,
    Operation,
    Pause,
    Probe,
    Step,
    Stream,
)
from recservice.errors import RecServiceError

if TYPE_CHECKING:
    from recservice.client.clients import AsyncClient, Client


def blocking[**P, T](start: Callable[P, Operation[T]]) -> Callable[Concatenate[Client, P], T]:
    def method(client: Client, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        operation = start(*args, **kwargs)
        resume: Callable[[Any], Step] = operation.send
        outcome = None
        while True:
            try:
                step = resume(outcome)
            except StopIteration as done:
                return done.value
            try:
                resume, outcome = operation.send, _perform(client, step)
            except RecServiceError as error:
                resume, outcome = operation.throw, error

    _copy_signature(start, method)
    return method


def awaitable[**P, T](
    start: Callable[P, Operation[T]],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    async def method(client: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        operation = start(*args, **kwargs)
        resume: Callable[[Any], Step] = operation.send
        outcome = None
        while True:
            try:
                step = resume(outcome)
            except StopIteration as done:
                return done.value
            try:
                resume, outcome = operation.send, await _perform_async(client, step)
            except RecServiceError as error:
                resume, outcome = operation.throw, error

    _copy_signature(start, method)
    return method


def _perform(client: Client, step: Step) -> Any:
    match step:
        case Call():
            return client.call(step.method, step.request)
        case Probe():
            return client._transport.call(step.method, step.request, step.timeout_s)
        case Pause():
            return time.sleep(step.seconds)
        case GetAddress():
            return client.address


async def _perform_async(client: AsyncClient, step: Step) -> Any:
    match step:
        case Call():
            return await client.call(step.method, step.request)
        case Probe():
            return await client._transport.call(step.method, step.request, step.timeout_s)
        case Pause():
            return await asyncio.sleep(step.seconds)
        case GetAddress():
            return client.address


def blocking_stream[**P, T](
    start: Callable[P, Stream[T]],
) -> Callable[Concatenate[Client, P], Iterator[T]]:
    def method(client: Client, /, *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        stream = start(*args, **kwargs)
        yield from client._transport.stream(stream.method, stream.request)

    _copy_signature(start, method, Iterator)
    return method


def async_stream[**P, T](
    start: Callable[P, Stream[T]],
) -> Callable[Concatenate[AsyncClient, P], AsyncIterator[T]]:
    async def method(client: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        stream = start(*args, **kwargs)
        # Unlike `yield from`, `async for` does not close the generator that it reads.
        async with aclosing(client._transport.stream(stream.method, stream.request)) as responses:
            async for response in responses:
                yield response

    _copy_signature(start, method, AsyncIterator)
    return method


def _copy_signature(start: Callable[..., Any], method: Any, iterator: Any = None) -> None:
    """Makes `help` and `inspect` show `method` as if it had been written out in its class.

    It gets the name, docstring and parameters of `start`, with `self` before them. It returns
    the T of `Operation[T]`, or `iterator[T]` for a `Stream[T]`.
    """
    signature = inspect.signature(start)
    result = get_args(signature.return_annotation)[-1]
    result = iterator[result] if iterator else result
    self = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    functools.update_wrapper(method, start)
    method.__annotations__ = start.__annotations__ | {"return": result}
    method.__signature__ = signature.replace(
        parameters=[self, *signature.parameters.values()], return_annotation=result
    )
