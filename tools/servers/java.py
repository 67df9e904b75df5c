"""Fetching a Java server's jars with Maven, and the command line that runs it."""

import hashlib
import os
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from recservice.storage.disk import locked


class MissingProgramError(Exception):
    """This machine lacks something that a server needs. Tests that need the server are skipped."""


def jars(name: str) -> Path:
    """The folder with the dependencies of `NAME.pom.xml`. The first call downloads them."""
    if not shutil.which("java"):
        raise MissingProgramError(f"The tests with {name} need Java 25 or later.")
    pom = Path(__file__).with_name(f"{name}.pom.xml")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "recservice-servers")
    folder = cache / f"{name}-{hashlib.sha256(pom.read_bytes()).hexdigest()[:12]}"
    cache.mkdir(parents=True, exist_ok=True)
    with locked(cache / f"{name}.lock", wait=True):  # Several test processes may start at once.
        if not folder.exists():
            _download(pom, folder)
    return folder


def _download(pom: Path, folder: Path) -> None:
    if not shutil.which("mvn"):
        raise MissingProgramError(f"Maven is needed to fetch the jars in {pom.name}.")
    partial = folder.with_suffix(".partial")
    goal = ["dependency:copy-dependencies", "-DincludeScope=runtime"]
    command = ["mvn", "-B", "-q", "-f", str(pom), *goal, f"-DoutputDirectory={partial}"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise MissingProgramError(f"Maven failed to fetch {pom.name}:\n{done.stdout[-2000:]}")
    partial.rename(folder)


def java(name: str, heap_mb: int, *, quick_start: bool = True) -> list[str]:
    """The start of a command, up to the main class.

    A quick start turns the optimizing compiler off. That suits a test, but not a benchmark.
    """
    flags = [f"-Xmx{heap_mb}m", "-Djava.net.preferIPv4Stack=true"]
    if quick_start:
        flags += ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"]
    return ["java", *flags, "-cp", f"{jars(name)}/*"]


def write_properties(path: Path, properties: Mapping[str, object]) -> Path:
    path.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
    return path
