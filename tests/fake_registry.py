"""A small HTTP server that plays a schema registry, and short ways to make Avro records."""

import json
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from urllib.parse import urlsplit

from fastavro import schemaless_writer


def record(name="Like", /, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def avro(schema, value):
    body = BytesIO()
    schemaless_writer(body, schema, value)
    return body.getvalue()


def header(schema_id):
    return b"\0" + schema_id.to_bytes(4)


class FakeRegistry(ThreadingHTTPServer):
    """Its answers have the shapes of Apicurio's. `reply`, a status and a body, replaces them."""

    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}"
        self.schemas, self.subjects, self.requests = {}, {}, []
        self.reply = self.authorization = None
        self.awake = threading.Event()
        self.awake.set()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.awake.set()
        self.shutdown()
        self.server_close()

    def add(self, schema, subject=None, references=(), kind=None):
        """Returns the header for the schema's records. `references` are subjects."""
        schema_id = len(self.schemas) + 1
        self.schemas[schema_id] = self.subjects[subject or f"subject-{schema_id}"] = {
            "schema": json.dumps(schema),
            "references": [{"name": each, "subject": each, "version": 1} for each in references],
        } | ({"schemaType": kind} if kind else {})
        return header(schema_id)

    def answer(self, path):
        match path.split("/")[1:]:
            case ["subjects"]:
                return 200, list(self.subjects)
            case ["schemas", "ids", number] if int(number) < 2**31:
                found, code = self.schemas.get(int(number)), 40403
            case ["subjects", subject, "versions", "1"]:
                found, code = self.subjects.get(subject), 40402
            case _:
                found, code = None, 0
        return (200, found) if found else (404, {"error_code": code, "message": "Not found"})


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        registry, path = self.server, urlsplit(self.path).path
        registry.requests.append(path)
        registry.authorization = self.headers["Authorization"]
        registry.awake.wait()
        status, body = registry.reply or registry.answer(path)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(OSError):  # The client may have given up.
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass
