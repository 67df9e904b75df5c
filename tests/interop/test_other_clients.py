"""The suite for gRPC servers, through grpc-go, grpc-java and grpcurl."""

import json
import re
import subprocess

import grpc
import pytest
from google.protobuf import descriptor_pool, json_format, message_factory

from tests.server.grpc_suite import Outcome, Suite
from tools.clients.programs import GRPCURL, go_program, java_call

STATUSES = {code.value[0]: code.name for code in grpc.StatusCode}
GRPCURL_STATUS_OFFSET = 64


def as_pkcs8(key):
    """Java reads a private key in no other form."""
    return subprocess.check_output(["openssl", "pkcs8", "-topk8", "-nocrypt", "-in", key])


class TestLibraries(Suite):
    keepalive_ms = 10_000  # Neither library pings more often.

    @pytest.fixture(params=["go", "java"])
    def call(self, request):
        command = go_program("./call") if request.param == "go" else java_call()

        def call(address, path, request, **options):
            if key := options.get("key"):
                key.write_bytes(as_pkcs8(key))
            given = {"address": address, "path": path, **options}
            arguments = [f"{name}={value}" for name, value in given.items()]
            printed = subprocess.check_output(
                [*command, *arguments], input=request.SerializeToString()
            )
            *responses, last = printed.decode().split("\n")[:-1]
            number, details = last.split(" ")
            responses = list(map(bytes.fromhex, responses))
            return Outcome(STATUSES[int(number)], bytes.fromhex(details).decode(), responses)

        return call


class TestGrpcurl(Suite):
    """It finds each method by reflection. It cannot compress, and cancels only by exiting."""

    keepalive_ms = 10_000
    test_compressed_requests_and_unknown_methods = None

    @pytest.fixture
    def call(self):
        return call_by_grpcurl


def call_by_grpcurl(address, path, request, timeout_ms=60_000, cancel_after=None, **given):
    flags = {"max-time": timeout_ms / 1000, "connect-timeout": 3, "d": "@"}
    flags |= {"H": f"authorization: Bearer {given['token']}"} if "token" in given else {}
    flags |= {"keepalive-time": given["keepalive_ms"] / 1000} if "keepalive_ms" in given else {}
    flags |= {
        flag: given[name]
        for flag, name in (("cacert", "ca"), ("cert", "cert"), ("key", "key"))
        if name in given
    }
    flags |= {} if "ca" in given else {"plaintext": "true"}
    command = [*go_program(GRPCURL), *(f"-{k}={v}" for k, v in flags.items()), address, path[1:]]
    method = descriptor_pool.Default().FindMethodByName(path[1:].replace("/", "."))
    response, responses, lines = message_factory.GetMessageClass(method.output_type), [], []
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as grpcurl:
        grpcurl.stdin.write(json_format.MessageToJson(request))
        grpcurl.stdin.close()
        for line in grpcurl.stdout:
            lines.append(line)
            if line in ("}\n", "{}\n"):
                fields, lines = json.loads("".join(lines)), []
                responses.append(json_format.ParseDict(fields, response()).SerializeToString())
                if len(responses) == cancel_after:
                    grpcurl.kill()
                    return Outcome("CANCELLED", "", responses)
        errors = grpcurl.stderr.read().strip()
    if grpcurl.returncode == 0 or grpcurl.returncode > GRPCURL_STATUS_OFFSET:
        return Outcome(STATUSES[grpcurl.returncode % GRPCURL_STATUS_OFFSET], errors, responses)
    # It has failed before the call itself: at connecting, or at reflection.
    named = re.search(r"code = (\w+)", errors)
    return Outcome(named[1].upper() if named else "UNAVAILABLE", errors, responses)
