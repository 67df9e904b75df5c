"""The ordinary tests rely on a table of the fields that release 0.1 had."""

import json
import subprocess

from tests.proxy.upgrading import OLD_FIELDS
from tools.release.first_release import old_python

LIST_FIELDS = """
import json
from recservice.v1.service_pb2 import DESCRIPTOR

methods = DESCRIPTOR.services_by_name["RecService"].methods
found, unvisited = {}, [method.input_type for method in methods]
while unvisited:
    message = unvisited.pop()
    if message.file.package == DESCRIPTOR.package and not message.GetOptions().map_entry:
        found[message.name] = [field.number for field in message.fields]
        unvisited += [field.message_type for field in message.fields if field.message_type]
print(json.dumps(found))
"""


def test_the_table_of_old_fields_is_that_of_the_release():
    listed = json.loads(subprocess.check_output([*old_python(), "-c", LIST_FIELDS]))
    assert {name: set(numbers) for name, numbers in listed.items()} == OLD_FIELDS
