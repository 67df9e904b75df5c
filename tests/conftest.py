import os
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
from hypothesis import HealthCheck, settings

from recservice import Client
from tests.forks import launch_forked
from tests.s3 import s3, s3_line
from tests.support import own_topics
from tools.cluster import Cluster
from tools.processes import free_port, start_server
from tools.servers.java import MissingProgramError
from tools.servers.kafka import Kafka
from tools.servers.zookeeper import start_zookeeper

__all__ = ["s3", "s3_line"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The long files go first, so that no process is left with one at the end."""
    long = (
        "test_broker_faults.py",
        "kafka/test_security.py",
        "test_spark.py",
        "test_docs.py",
        "standing/test_against_oracle.py",
    )
    with_servers = ("tests/node/", "tests/proxy/", "tests/server/")
    items.sort(
        key=lambda item: (
            not str(item.path).endswith(long),
            not item.nodeid.startswith(with_servers),
        )
    )


def pytest_sessionfinish(session):
    """In CI, a test that was skipped for want of a server has failed."""
    skipped = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped")
    if skipped and os.environ.get("CI"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session", autouse=True)
def _clean_environment():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("RECSERVICE_") and not name.startswith("RECSERVICE_TEST_"):
                patch.delenv(name)
        patch.setattr("tools.processes.launch", launch_forked)
        yield


def _docker_answers():
    import docker

    try:
        return docker.from_env(timeout=5).ping()
    except docker.errors.DockerException, OSError:
        return False


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A test whose server cannot run on this machine is skipped, and the summary says why."""
    report = yield
    if call.excinfo and call.excinfo.errisinstance(MissingProgramError):
        report.outcome = "skipped"
        report.longrepr = (str(item.path), 0, f"Skipped: {call.excinfo.value}")
    return report


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The address of a broker: the one named, else a container, else a local process."""
    if address := os.environ.get("RECSERVICE_TEST_KAFKA"):
        yield address
    elif _docker_answers():
        from testcontainers.kafka import KafkaContainer

        with KafkaContainer("confluentinc/cp-kafka:8.0.0").with_kraft() as container:
            yield container.get_bootstrap_server()
    else:
        with Kafka(tmp_path_factory.mktemp("kafka")) as local:
            yield local.address


@pytest.fixture
def own_broker(tmp_path):
    """A broker that the test may stop."""
    with Kafka(tmp_path) as local:
        yield local.brokers[0]


@pytest.fixture(scope="session")
def zookeeper(tmp_path_factory):
    """The address of a ZooKeeper: the one named, else a container, else a local process."""
    if address := os.environ.get("RECSERVICE_TEST_ZOOKEEPER"):
        yield address
    elif _docker_answers():
        from testcontainers.core.container import DockerContainer

        container = DockerContainer("zookeeper:3.9").with_env("ZOO_TICK_TIME", "500")
        with container.with_exposed_ports(2181):
            yield f"{container.get_container_host_ip()}:{container.get_exposed_port(2181)}"
    else:
        with start_zookeeper(tmp_path_factory.mktemp("zookeeper")) as server:
            yield server.address


@pytest.fixture
def own_zookeeper(tmp_path):
    """A ZooKeeper that the test may stop."""
    with start_zookeeper(tmp_path) as server:
        yield server


@pytest.fixture
def cluster(tmp_path, kafka, zookeeper):
    """Starts nodes on `tmp_path / "snapshots"`, and a proxy. Returns the cluster and a client."""
    with ExitStack() as started:

        def start(nodes=3, config=None, ready=True, **places):
            usual = {"snapshots": tmp_path / "snapshots", "kafka": kafka, "zookeeper": zookeeper}
            config = own_topics(graphs=["engagements"]) if config is None else config
            folder = Path(tempfile.mkdtemp(dir=tmp_path))
            running = started.enter_context(Cluster(folder, config=config, **usual | places))
            for _ in range(nodes):
                running.add_node()
            client = started.enter_context(Client(running.add_proxy().address))
            if ready:
                running.wait_until_settled(client)
            return running, client

        yield start


@pytest.fixture
def serve_http(serve):
    """As `serve`, and also returns a client of its HTTP port."""
    with ExitStack() as started:

        def start(**options):
            http = f"127.0.0.1:{free_port()}"
            web = httpx.Client(base_url=f"http://{http}", trust_env=False, timeout=60)
            return *serve("--http", http, **options), started.enter_context(web)

        yield start


@pytest.fixture(params=["grpcio", "h2corn"])
def grpc_server(request, monkeypatch):
    """Runs a test twice, with each library in turn behind all the gRPC ports that it opens."""
    monkeypatch.setenv("RECSERVICE_GRPC_SERVER", request.param)
    return request.param


@pytest.fixture
def topic():
    return f"test.{uuid.uuid4().hex}"


@pytest.fixture
def serve(tmp_path):
    """Starts `recservice serve` on `tmp_path / "snapshots"`. Returns its process and a client."""
    with ExitStack() as started:

        def start(*flags, config="", data="data", ready=True):
            file = tmp_path / "settings.toml"
            file.write_text(config)
            places = tmp_path / "snapshots", tmp_path / data
            server = started.enter_context(start_server(*places, "--config", file, *flags))
            client = started.enter_context(Client(server.address))
            if ready:
                client.wait_until_ready()
            return server, client

        yield start
