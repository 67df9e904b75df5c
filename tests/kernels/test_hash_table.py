import itertools

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recservice.kernels.hash_table import build_table, find, hash_of, key_of
from recservice.kernels.memory import bytes_of
from recservice.kernels.texts import is_utf8

# Hashes at the very ends crowd into one home, and one of them equals the mark of an empty slot.
HASHES = st.one_of(
    st.integers(-(2**63), 2**63 - 1),
    st.integers(2**63 - 9, 2**63 - 1),
    st.integers(-(2**63), -(2**63) + 9),
)

look_up = numba.njit(lambda table, hashed: find(table, hashed))
round_trip = numba.njit(lambda key: key_of(hash_of(key)))
check_utf8 = numba.njit(lambda data: is_utf8(data, 0, len(data)))


@given(st.dictionaries(HASHES, st.integers(1, 5), max_size=60), st.lists(HASHES))
def test_a_table_answers_as_a_dict_does(sizes, others):
    hashes = np.array(sorted(sizes), np.int64)
    bounds = np.cumsum([0, *(sizes[hashed] for hashed in hashes)])
    table, _ = build_table(hashes, bounds)
    for i, hashed in enumerate(hashes):
        assert look_up(bytes_of(table), hashed) == (bounds[i], bounds[i + 1])
    for hashed in set(others) - set(sizes):
        start, end = look_up(bytes_of(table), hashed)
        assert start == end


@given(HASHES)
def test_a_hash_leads_back_to_its_key(key):
    assert round_trip(key) == key


def test_utf8_is_judged_as_python_judges_it():
    edges = [
        0x41,
        0x80,
        0x8F,
        0x90,
        0x9F,
        0xA0,
        0xBF,
        0xC0,
        0xC2,
        0xE0,
        0xED,
        0xEF,
        0xF0,
        0xF4,
        0xF5,
    ]
    for size in range(5):
        for data in itertools.product(edges, repeat=size):
            valid = bytes(data).decode(errors="ignore").encode() == bytes(data)
            assert check_utf8(np.array(data, np.uint8)) == valid, data
