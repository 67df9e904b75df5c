"""Encodes and decodes the records of the erasures topic.

An erasure names one user or one item to forget. There are few, so plain Python is fast enough.
"""

import json
from collections.abc import Sequence

from google.protobuf.message import DecodeError

from recservice.errors import InvalidInputError
from recservice.kernels.texts import Texts, texts_from_list, texts_to_list
from recservice.limits import MAX_ID_BYTES
from recservice.v1.events_pb2 import Erasure

_SUBJECTS = ("user", "item")


def encode_erasures(users: Sequence[str], items: Sequence[str]) -> tuple[Texts, Texts]:
    """The records' values and their keys. Kafka's compaction keeps one record for each key."""
    values, keys = [], []
    for subject, ids in zip(_SUBJECTS, (users, items), strict=True):
        for index, id_ in enumerate(ids):
            if not 0 < len(id_.encode()) <= MAX_ID_BYTES:
                raise InvalidInputError(
                    f"{subject}s[{index}]: an id has 1 to {MAX_ID_BYTES} bytes. Nothing was erased."
                )
            values.append(Erasure(**{subject: id_}).SerializeToString())
            keys.append(f"{subject}:{id_}".encode())
    return texts_from_list(values), texts_from_list(keys)


def decode_erasures(values: Texts) -> tuple[Texts, Texts, dict[int, str]]:
    """The erased users, the erased items, and the reason for each bad record, by its index."""
    ids: dict[str, list[bytes]] = {subject: [] for subject in _SUBJECTS}
    reasons = {}
    for index, value in enumerate(texts_to_list(values)):
        try:
            subject, id_ = _from_json(value) if value.startswith(b"{") else _from_protobuf(value)
        except DecodeError, ValueError, RecursionError:
            reasons[index] = "it is not an Erasure of one user or one item, in protobuf or JSON"
            continue
        if 0 < len(id_) <= MAX_ID_BYTES:
            ids[subject].append(id_)
        else:
            reasons[index] = f"{subject} is empty or longer than {MAX_ID_BYTES} bytes"
    return texts_from_list(ids["user"]), texts_from_list(ids["item"]), reasons


def _from_protobuf(value: bytes) -> tuple[str, bytes]:
    [(field, id_)] = Erasure.FromString(value).ListFields()
    return field.name, id_.encode()


def _from_json(value: bytes) -> tuple[str, bytes]:
    fields = json.loads(value)
    [subject] = [subject for subject in _SUBJECTS if fields.get(subject) is not None]
    if type(fields[subject]) not in (str, int):
        raise ValueError(subject)
    return subject, str(fields[subject]).encode()
