from pathlib import PurePosixPath

import pytest
from pyarrow import fs


class Stored:
    """A store's files, reached behind its back."""

    def __init__(self, location):
        self.system, self.root = fs.FileSystem.from_uri(location)

    def names(self, folder):
        selector = fs.FileSelector(f"{self.root}/{folder}", allow_not_found=True)
        return sorted(info.base_name for info in self.system.get_file_info(selector))

    def read(self, name):
        with self.system.open_input_stream(f"{self.root}/{name}") as file:
            return file.read()

    def write(self, name, data):
        self.system.create_dir(f"{self.root}/{PurePosixPath(name).parent}")
        with self.system.open_output_stream(f"{self.root}/{name}") as file:
            file.write(data)

    def delete(self, name):
        self.system.delete_file(f"{self.root}/{name}")

    def flip_bit(self, name):
        data = bytearray(self.read(name))
        data[-1] ^= 1
        self.delete(name)
        self.write(name, data)


@pytest.fixture(params=["folder", "s3"])
def location(request, tmp_path):
    return request.getfixturevalue("s3") if request.param == "s3" else tmp_path / "snapshots"


@pytest.fixture
def stored(location):
    return Stored(location)
