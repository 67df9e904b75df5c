"""Building the clients, and the start of the command that runs each."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

from tools.servers.java import MissingProgramError, java

GRPCURL = "github.com/fullstorydev/grpcurl/cmd/grpcurl"

_HERE = Path(__file__).parent
_BUILT = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "recservice-clients")


@cache
def go_program(package: str) -> list[str]:
    """`package` is "./call", "./load", or a tool that go.mod lists."""
    if not shutil.which("go"):
        raise MissingProgramError(f"Go is needed to build {package}.")
    program = str(_BUILT / Path(package).name)
    subprocess.run(["go", "build", "-o", program, package], cwd=_HERE / "go", check=True)
    return [program]


@cache
def java_call() -> list[str]:
    *start, classpath = java("grpc-java", 256)
    subprocess.run(["javac", "-cp", classpath, "-d", _BUILT, _HERE / "Call.java"], check=True)
    return [*start, f"{classpath}:{_BUILT}", "Call"]
