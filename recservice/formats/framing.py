"""The header that the serializers of Confluent's schema registry put before a value.

The header is a zero byte and a schema id of 4 bytes. For protobuf, a count and that many message
indexes follow, all as zigzag varints. Neither bare JSON nor bare protobuf can begin with a zero
byte, so a value that does has a header.
"""

from recservice.kernels.compiler import I64, U8, kernel, step
from recservice.kernels.texts import Texts, text_at

HEADER_BYTES = 5  # A zero byte and the schema's id.


def unframed(values: Texts) -> Texts:
    """The values without their headers. A header stays if neither JSON nor protobuf follows it."""
    starts = values.starts.copy()
    _skip_headers(values, starts)
    return Texts(values.data, starts, values.ends)


def may_be_avro(values: Texts, index: int) -> bool:
    """Whether the value has a header and is not JSON. No header tells Avro from protobuf."""
    value = text_at(values, index)
    return len(value) > HEADER_BYTES and value[0] == 0 and value[HEADER_BYTES] != ord("{")


@step
def _body_start(data: U8, start: int, limit: int) -> int:
    """The offset just after the header, or `start` if the message indexes are malformed."""
    at = start + HEADER_BYTES
    if data[at] == ord("{"):  # JSON. As a zigzag count, this byte would be negative.
        return at
    if data[at] & 0x81:  # The count is negative, or deeper than messages are ever nested.
        return start
    for _ in range(data[at] >> 1):
        at += 1
        if at >= limit or data[at] & 1:
            return start
        while at < limit and data[at] >= 0x80:
            at += 1
    return at + 1 if at < limit else start


@kernel
def _skip_headers(values: Texts, starts: I64) -> None:
    for i in range(len(starts)):
        if values.ends[i] - starts[i] > HEADER_BYTES and values.data[starts[i]] == 0:
            starts[i] = _body_start(values.data, starts[i], values.ends[i])
