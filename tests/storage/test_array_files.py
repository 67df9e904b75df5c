import numpy as np
import pytest

from recservice.errors import DamagedFileError
from recservice.storage.array_files import read_file, write_file
from recservice.storage.disk import read_document, replacing, write_document
from tests.support import flip_bit

ARRAYS = {"some": np.arange(70, dtype=np.uint8), "none": np.zeros(0, np.uint8)}


def test_a_file_comes_back_aligned_and_outlives_its_name(tmp_path):
    checksum = write_file(tmp_path / "f", "thing", {"answer": 42}, ARRAYS)
    _, facts, arrays = read_file(tmp_path / "f", checksum, "thing")
    (tmp_path / "f").unlink()
    assert facts == {"answer": 42}
    assert {name: a.tolist() for name, a in arrays.items()} == {"some": list(range(70)), "none": []}
    assert arrays["some"].ctypes.data % 64 == 0


def test_every_flipped_bit_and_every_truncation_is_noticed(tmp_path):
    path = tmp_path / "f"
    checksum = write_file(path, "thing", {}, ARRAYS)
    good = path.read_bytes()
    for at in range(len(good)):
        for damaged in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.unlink()
            path.write_bytes(damaged)
            with pytest.raises(DamagedFileError, match=str(path)):
                read_file(path, checksum, "thing")


def test_a_sound_file_under_the_wrong_name_is_refused(tmp_path):
    checksum = write_file(tmp_path / "f", "thing", {"n": 1}, ARRAYS)
    write_file(tmp_path / "f", "thing", {"n": 2}, ARRAYS)
    with pytest.raises(DamagedFileError, match="not the file that was written"):
        read_file(tmp_path / "f", checksum, "thing")


def test_a_document_is_checked_and_versioned(tmp_path):
    path = tmp_path / "d.json"
    write_document(path, 2, {"count": 1234})
    assert read_document(path, 2) == {"count": 1234}
    with pytest.raises(DamagedFileError, match="format version 2; this release reads version 1"):
        read_document(path, 1)
    flip_bit(path, path.read_text().index("1234"))
    with pytest.raises(DamagedFileError, match="damaged"):
        read_document(path, 2)


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    (tmp_path / "f").write_bytes(b"old")
    with pytest.raises(TypeError), replacing(tmp_path / "f") as file:
        file.writelines([b"new", None])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
