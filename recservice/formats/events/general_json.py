"""Rewrites JSON events and follows as protobuf, so that one parser validates all records.

This is the slow path, for the JSON that `fast_json.py` does not read.
"""

from datetime import datetime
from typing import Annotated, Any, NotRequired

import numpy as np
from pydantic import (
    Field,
    StrictBool,
    StrictFloat,
    StrictInt,
    StrictStr,
    TypeAdapter,
    ValidationError,
)
from typing_extensions import TypedDict

from recservice.formats.events.encoding import (
    NO_TIME,
    EventColumns,
    FollowColumns,
    encode_events,
    encode_follows,
)
from recservice.formats.events.parsing import Fault, reason_for
from recservice.kernels.texts import Texts, texts_from_list, texts_to_list
from recservice.times import to_ms

_Id = Annotated[StrictStr | StrictInt, Field(union_mode="left_to_right")]


class _JsonRecord(TypedDict):
    user: _Id
    time: NotRequired[datetime | None]
    retract: NotRequired[StrictBool | None]


class _JsonEvent(_JsonRecord):
    item: _Id
    action: NotRequired[StrictStr | None]


class _JsonFollow(_JsonRecord):
    influencer: _Id
    weight: NotRequired[StrictFloat | None]


_validate_event = TypeAdapter(_JsonEvent).validator.validate_json
_validate_follow = TypeAdapter(_JsonFollow).validator.validate_json


def json_to_protobuf(values: Texts, follows: bool) -> tuple[Texts, dict[int, str]]:
    """A protobuf record for each JSON value, and the reason for each bad value, by its index.

    A bad value gives a record without ids, which the parser then rejects.
    """
    validate = _validate_follow if follows else _validate_event
    records: list[dict[str, Any]] = []
    reasons = {}
    for value in texts_to_list(values):
        try:
            records.append(validate(value))
        except ValidationError as error:
            reasons[len(records)] = _reason(error, follows)
            records.append({})
    return _encoded(records, follows), reasons


def _reason(error: ValidationError, follows: bool) -> str:
    first = error.errors()[0]
    own, other = ("influencer", "item") if follows else ("item", "influencer")
    if first["type"] == "missing" and first["loc"] == (own,) and other in first["input"]:
        return reason_for(Fault.OTHER_KIND, follows)
    return f"{first['loc'][0]}: {first['msg']}" if first["loc"] else first["msg"]


def _encoded(records: list[dict[str, Any]], follows: bool) -> Texts:
    def column(key: str, default: object) -> list[Any]:
        return [default if (value := record.get(key)) is None else value for record in records]

    def texts(key: str) -> Texts:
        return texts_from_list([str(value).encode() for value in column(key, "")])

    times = [to_ms(time) if time else NO_TIME for time in column("time", None)]
    times_ms, retracts = np.array(times, np.int64), np.array(column("retract", False), np.bool_)
    if follows:
        weights = np.array(column("weight", 1.0), np.float64)
        return encode_follows(
            FollowColumns(texts("user"), texts("influencer"), weights, times_ms, retracts)
        )
    return encode_events(
        EventColumns(texts("user"), texts("item"), texts("action"), times_ms, retracts)
    )
