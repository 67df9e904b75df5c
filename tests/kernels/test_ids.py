import json
import os
import random
import subprocess
import sys

import confluent_kafka
import numpy as np
import pytest

from recservice.errors import InvalidInputError
from recservice.kernels.ids import keys_of, partition_of, partitions_of
from recservice.kernels.names import Names
from recservice.kernels.texts import texts_to_list
from tests.support import texts

RNG = random.Random(1)
IDS = ["".join(RNG.choices("abc№é0\0", k=size)) + "x" for size in range(70)]


@pytest.mark.parametrize("number", [0, 7, 2**53 + 1, 2**63 - 1])
def test_a_plain_number_is_its_own_key(number):
    assert keys_of(texts([str(number)])).tolist() == [number]


def test_other_spellings_of_numbers_are_distinct_texts():
    ids = ["007", "07", "-7", "+7", "7.0", " 7", "00", str(2**63), str(2**64 + 7), "9" * 19]
    keys = keys_of(texts(ids))
    assert (keys < 0).all()
    assert len(set(keys)) == len(ids)


def test_text_keys_are_siphash_1_3_as_python_computes_it():
    script = "import json, sys; print([hash(i.encode()) for i in json.load(sys.stdin)])"
    unsalted = os.environ | {"PYTHONHASHSEED": "0"}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=json.dumps(IDS).encode(), env=unsalted
    )
    assert keys_of(texts(IDS)).tolist() == [hashed | -(2**63) for hashed in json.loads(printed)]


@pytest.mark.parametrize("partitions", [1, 16, 4095])
def test_partitions_agree_with_librdkafkas_java_partitioner(partitions):
    expected = [confluent_kafka.murmur2(id_.encode(), partitions) for id_ in IDS]
    assert partitions_of(texts(IDS), partitions).tolist() == expected
    assert [partition_of(id_.encode(), partitions) for id_ in IDS] == expected


@pytest.mark.parametrize("shares", [1, 3, 64])
def test_names_keep_each_text_once_and_no_number(shares):
    parts = [texts([*IDS[:50], "5", *IDS[:9]]), texts(IDS[20:])]
    names = Names.union([Names.of(keys_of(part), part) for part in parts])
    found = [text for n in range(shares) for text in texts_to_list(names.entries(n, shares)[1])]
    assert sorted(found) == sorted(id_.encode() for id_ in IDS)


def test_two_ids_with_one_key_are_refused():
    with pytest.raises(InvalidInputError, match="'one' and 'two' have the same 63-bit hash"):
        Names.of(np.array([-5, -6, -5]), texts(["one", "other", "two"]), strict=True)
