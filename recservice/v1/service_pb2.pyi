from recservice.v1 import accounts_pb2 as _accounts_pb2
from recservice.v1 import catalog_pb2 as _catalog_pb2
from recservice.v1 import communities_pb2 as _communities_pb2
from recservice.v1 import events_pb2 as _events_pb2
from recservice.v1 import queries_pb2 as _queries_pb2
from recservice.v1 import standing_pb2 as _standing_pb2
from recservice.v1 import status_pb2 as _status_pb2
from google.protobuf import descriptor as _descriptor
from typing import ClassVar as _ClassVar

DESCRIPTOR: _descriptor.FileDescriptor
