"""A quick run of the fuzzer, and proof that it can fail."""

import random
import re
import subprocess
import sys
from itertools import islice

import pytest

from recservice.formats import catalog_decoding, decoding
from tools.fuzz.targets import WrongAnswerError, catalog, records


def test_damaged_input_is_refused_or_read_rightly():
    command = [sys.executable, "-m", "tools.fuzz", "--rounds", "60"]
    printed = subprocess.check_output(command, text=True)
    assert len(re.findall(r": [1-9][\d,]* accepted, [1-9][\d,]* refused", printed)) == 5


def test_a_decoder_that_misreads_is_caught(monkeypatch, tmp_path):
    def early(ids, times_ms, retracts, real=decoding.events_of):
        return real(ids, times_ms // 1000 * 1000, retracts)

    monkeypatch.setattr(decoding, "events_of", early)
    with pytest.raises(WrongAnswerError):
        list(islice(records(random.Random(0), tmp_path), 100))


def test_a_catalog_that_shows_a_bad_record_is_caught(monkeypatch, tmp_path):
    monkeypatch.setattr(catalog_decoding, "HIDDEN", 0)
    with pytest.raises(WrongAnswerError):
        list(islice(catalog(random.Random(0), tmp_path), 300))
