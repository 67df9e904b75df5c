"""Lists of accounts, in the form in which walks pass them around.

A list of vertices is an int64 array with a row of 24 bytes for each account: its key, and the
address and size of its id's text. A walk needs the text because an account's partition is computed
from it.

The array does not own the text, which lies in the network or in the request. Keep both alive for as
long as the vertices are in use.
"""

import ctypes

import numpy as np

from recservice.graphs.network.live_follows import partition_of_id
from recservice.graphs.network.scope import scope_at
from recservice.graphs.network.user_follows import UserFollows, user_follows_of
from recservice.graphs.snapshot.context import partition_count
from recservice.kernels.compiler import I64, U8, kernel, step
from recservice.kernels.grouping import number_distinct
from recservice.kernels.hash_table import hash_of
from recservice.kernels.ids import keys_of
from recservice.kernels.memory import Bytes, bytes_of
from recservice.kernels.names import Id, NamesLayout, id_of
from recservice.kernels.texts import Texts

KEY, _ADDRESS, _SIZE = range(3)


def vertices_of(ids: Texts) -> I64:
    return np.column_stack(
        [keys_of(ids), bytes_of(ids.data).address + ids.starts, ids.ends - ids.starts]
    )


def names_of(vertices: I64) -> list[str]:
    """The id of each vertex, as text. A key that is not negative is a numeric id."""
    return [
        str(key) if key >= 0 else ctypes.string_at(address, size).decode()
        for key, address, size in vertices.tolist()
    ]


@step
def id_at(vertices: I64, row: int) -> Id:
    return Id(vertices[row, KEY], Bytes(vertices[row, _ADDRESS], vertices[row, _SIZE]))


@step
def put_vertex(vertices: I64, row: int, account: Id) -> None:
    vertices[row, KEY], vertices[row, _ADDRESS] = account.key, account.text.address
    vertices[row, _SIZE] = account.text.size


@kernel
def vertices_in(names: NamesLayout, keys: I64) -> I64:
    """The vertices of these keys, with their texts looked up in `names`."""
    vertices = np.empty((len(keys), 3), np.int64)
    for row in range(len(keys)):
        put_vertex(vertices, row, id_of(names, keys[row]))
    return vertices


@kernel
def follows_of_account(scope: Bytes, account: Id, id_buffer: U8) -> UserFollows:
    """The follows of any account in the query's context, whichever partition holds them.

    `id_buffer` is working memory of `ID_BUFFER_BYTES` bytes.
    """
    context = scope_at(scope, 0).context
    partition = partition_of_id(account, partition_count(context.partitions), id_buffer)
    return user_follows_of(context, partition, hash_of(account.key))


def distinct_vertices(vertices: I64) -> tuple[I64, I64]:
    """The distinct vertices in order of first appearance, and each row's index among them."""
    firsts, indexes = number_distinct(vertices[:, KEY].copy())
    return vertices.take(firsts, axis=0), indexes
