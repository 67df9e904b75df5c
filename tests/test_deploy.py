"""The deployment files agree with the commands, the settings, each other and the manual."""

import re
import shlex
import subprocess
import tomllib
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pytest
import yaml

from recservice.errors import InvalidInputError
from recservice.server.access import check_exposure
from recservice.server.http.guard import OPEN_PATHS
from recservice.settings.loading import load_settings
from recservice.times import parse_span
from tests.manual import parse
from tests.support import eventually, run

ROOT = Path(__file__).parents[1]
KUBERNETES = ROOT / "deploy/kubernetes"
DOCKERFILE = (ROOT / "Dockerfile").read_text()
MANUAL = (ROOT / "docs/deployment.md").read_text()

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
OURS = [name for name, service in SERVICES.items() if "build" in service]
NODES = ["node-1", "node-2", "node-3"]

KUSTOMIZATION = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
OBJECTS = [
    each
    for file in KUSTOMIZATION["resources"]
    for each in yaml.safe_load_all((KUBERNETES / file).read_text())
]
WORKLOADS = {each["kind"]: each["spec"] for each in OBJECTS if "template" in each["spec"]}
KINDS = ["StatefulSet", "Deployment"]

PORT, HTTP_PORT = re.search(r"^EXPOSE (\d+) (\d+)$", DOCKERFILE, re.MULTILINE).groups()
NODE_STOP_S, PROXY_STOP_S = 20, 5


class Container(NamedTuple):
    arguments: list[str]
    environment: dict[str, str]
    files: dict[str, Path]
    """What it sees of this repository, by the path inside it."""


def settings_of(container):
    flags = dict(parse(container.arguments).params)
    config = flags.pop("config")
    flags = {name: value or None for name, value in flags.items() if name != "check"}
    return load_settings(flags, container.environment, config and container.files[str(config)])


def port_of(address):
    return int(address.rpartition(":")[2])


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", MANUAL, re.DOTALL)


def in_image(pattern):
    [found] = re.findall(pattern, DOCKERFILE, re.MULTILINE)
    return found


def mounts_of(name):
    """The source of each mount point of a Compose service."""
    pairs = (volume.split(":")[:2] for volume in SERVICES[name].get("volumes", []))
    return {target: source for source, target in pairs}


def in_compose(name):
    files = {
        f"{target}/{file.name}": file
        for target, source in mounts_of(name).items()
        if source.startswith("./")
        for file in (ROOT / source).iterdir()
    }
    service = SERVICES[name]
    given = service.get("environment", {}).items()  # What Compose demands gets its name as a value.
    environment = {key: re.sub(r"\$\{(\w+):\?.*}", r"\1", value) for key, value in given}
    return Container(shlex.split(service["command"]), environment, files)


def awaited_by(name):
    direct = set(SERVICES[name].get("depends_on", {}))
    return direct.union(*map(awaited_by, direct))


def pod_of(kind):
    pod = WORKLOADS[kind]["template"]["spec"]
    [container] = pod["containers"]
    return pod, container


def in_kubernetes(kind):
    pod, container = pod_of(kind)
    fields = {
        "metadata.name": "pod-0",
        "metadata.namespace": "space",
        "spec.nodeName": "machine",
        "metadata.labels['topology.kubernetes.io/zone']": "east",
    }
    environment = {}
    for variable in container.get("env", []):
        value = variable.get("value") or fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]
        environment[variable["name"]] = re.sub(r"\$\((\w+)\)", lambda m: environment[m[1]], value)
    maps = {each["name"]: each["files"] for each in KUSTOMIZATION["configMapGenerator"]}
    mount_paths = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    files = {
        f"{mount_paths[volume['name']]}/{file}": KUBERNETES / file
        for volume in pod["volumes"]
        if "configMap" in volume
        for file in maps[volume["configMap"]["name"]]
    }
    return Container(container["args"], environment, files)


def selected_by(labels):
    return [
        kind
        for kind, workload in WORKLOADS.items()
        if labels.items() <= workload["template"]["metadata"]["labels"].items()
    ]


def service_of(kind):
    services = (each for each in OBJECTS if each["kind"] == "Service")
    [service] = (each for each in services if selected_by(each["spec"]["selector"]) == [kind])
    return service


def test_the_image_is_given_what_it_copies():
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)).split()
    assert sorted(copied) == sorted(admitted)
    assert all((ROOT / path).exists() for path in copied)
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["readme"] in copied


@pytest.mark.parametrize("writable", [True, False])
def test_the_entry_point_copies_the_kernels_if_it_can_and_runs_the_command(tmp_path, writable):
    folder, command = in_image(r"NUMBA_CACHE_DIR=(\S+) recservice (.+) \\$")
    assert parse(shlex.split(command)).command.name == "demo"
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled/kernel").touch()
    (tmp_path / "recservice").write_text('#!/bin/sh\nprintf "%s," "$@"')
    (tmp_path / "recservice").chmod(0o755)
    script = (ROOT / "deploy/entrypoint.sh").read_text().replace(folder, f"{tmp_path}/compiled")
    cache = tmp_path / ("cache" if writable else "recservice/cache")
    done = subprocess.run(
        ["/bin/sh", "-c", script, "entrypoint", "recommend", "sea otter"],
        env={"PATH": f"{tmp_path}:/usr/bin:/bin", "NUMBA_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout == "recommend,sea otter,"
    assert (cache / "kernel").exists() == writable
    assert ("compiled again" in done.stderr) != writable


def test_every_container_gets_the_compiled_kernels():
    scratch = str(PurePosixPath(in_image(r"^ +NUMBA_CACHE_DIR=(\S+)")).parent)
    for name in OURS:
        assert "entrypoint" not in SERVICES[name]
        assert scratch in SERVICES[name]["tmpfs"]
    for pod, container in map(pod_of, KINDS):
        assert "command" not in container  # It would replace the entry point.
        [mount] = (each for each in container["volumeMounts"] if each["mountPath"] == scratch)
        assert {"name": mount["name"], "emptyDir": {}} in pod["volumes"]


@pytest.mark.parametrize("name", OURS + KINDS)
def test_command_lines_parse_and_variables_are_settings(name):
    container = in_kubernetes(name) if name in KINDS else in_compose(name)
    command = parse(container.arguments).command
    known = {"RECSERVICE_TOKEN", *(parameter.envvar for parameter in command.params)}
    if command.name in ("node", "proxy"):  # The loader would ignore a misspelt variable.
        known |= {f"RECSERVICE_{key.upper()}" for key in vars(settings_of(container))}
    ours = (variable for variable in container.environment if variable.startswith("RECSERVICE_"))
    assert {variable.partition("__")[0] for variable in ours} <= known


def test_compose_starts_things_in_order():
    assert {"kafka", "zookeeper", "demo-snapshot"} <= set.intersection(*map(awaited_by, NODES))
    assert {*NODES, "proxy"} <= awaited_by("demo-query")
    assert "demo-query" in awaited_by("demo-events")
    for service in SERVICES.values():
        for name, wait in service.get("depends_on", {}).items():
            ends = "healthcheck" not in SERVICES[name]
            assert ends == ("restart" not in SERVICES[name])
            wanted = "service_completed_successfully" if ends else "service_healthy"
            assert wait == {"condition": wanted}


def test_compose_declares_its_volumes_and_publishes_only_the_proxy_on_loopback():
    sources = {source for name in SERVICES for source in mounts_of(name).values()}
    assert {source for source in sources if not source.startswith("./")} == set(COMPOSE["volumes"])
    published = {name: each["ports"] for name, each in SERVICES.items() if "ports" in each}
    assert published == {"proxy": [f"127.0.0.1:{port}:{port}" for port in (PORT, HTTP_PORT)]}


@pytest.mark.parametrize("name", [*NODES, "proxy"])
def test_compose_servers_find_their_peers_and_are_checked_where_they_listen(name):
    settings, port = settings_of(in_compose(name)), PORT
    assert settings.listen == f"0.0.0.0:{port}"
    broker = SERVICES["kafka"]["environment"]
    assert broker["KAFKA_ADVERTISED_LISTENERS"] == f"PLAINTEXT://{settings.kafka}"
    assert settings.zookeeper == "zookeeper:2181"
    form, program, *arguments = SERVICES[name]["healthcheck"]["test"]
    assert (form, program, arguments[0]) == ("CMD", "recservice", "status")
    assert parse(arguments).params["server"] == f"127.0.0.1:{port}"


@pytest.mark.parametrize("name", NODES)
def test_compose_nodes_have_their_own_name_and_volume_and_time_to_stop(name):
    settings, mounts = settings_of(in_compose(name)), mounts_of(name)
    assert settings.advertise == f"{name}:{port_of(settings.listen)}"
    assert mounts[str(settings.data)] == name
    built = str(parse(in_compose("demo-snapshot").arguments).params["out"])
    assert mounts[str(settings.snapshots)] == mounts_of("demo-snapshot")[built]
    assert {str(settings.data), built} <= set(in_image("install -d (.+)").split())
    grace = parse_span(SERVICES[name]["stop_grace_period"])
    assert (grace - settings.drain_timeout).total_seconds() > NODE_STOP_S


def test_the_kustomization_has_every_manifest_and_names_the_image():
    manifests = {file.name for file in KUBERNETES.glob("*.yaml")} - {"kustomization.yaml"}
    assert set(KUSTOMIZATION["resources"]) == manifests
    [image] = KUSTOMIZATION["images"]
    assert {pod_of(kind)[1]["image"] for kind in WORKLOADS} == {image["name"]}


@pytest.mark.parametrize("kind", KINDS)
def test_selectors_pick_their_own_pods(kind):
    pod, _ = pod_of(kind)
    selector = WORKLOADS[kind]["selector"]
    assert selected_by(selector["matchLabels"]) == [kind]
    assert [each["labelSelector"] for each in pod["topologySpreadConstraints"]] == [selector] * 2
    budgets = [each["spec"] for each in OBJECTS if each["kind"] == "PodDisruptionBudget"]
    assert [each["maxUnavailable"] for each in budgets if each["selector"] == selector] == [1]


@pytest.mark.parametrize("kind", KINDS)
def test_services_and_probes_use_the_port_that_is_listened_on(kind):
    _, container = pod_of(kind)
    ports = {each["name"]: each["containerPort"] for each in container["ports"]}
    settings = settings_of(in_kubernetes(kind))
    assert ports == {"grpc": port_of(settings.listen), "http": port_of(settings.http)}
    assert {p["targetPort"]: p["port"] for p in service_of(kind)["spec"]["ports"]} == ports
    for probe, path in zip(
        ("startup", "liveness", "readiness"), (OPEN_PATHS[0], *OPEN_PATHS), strict=True
    ):
        assert container[f"{probe}Probe"]["httpGet"] == {
            "port": "http",
            "path": path,
            "scheme": "HTTPS",
        }


@pytest.mark.parametrize("kind", KINDS)
def test_pods_need_their_secrets_and_have_their_certificates(kind):
    (pod, container), settings = pod_of(kind), settings_of(in_kubernetes(kind))
    assert container["envFrom"] == [{"secretRef": {"name": "recservice-secrets"}}]
    with pytest.raises(InvalidInputError, match="RECSERVICE_ADMIN_TOKEN"):
        check_exposure(settings, is_node=kind == "StatefulSet")
    secrets = {volume["name"] for volume in pod["volumes"] if "secret" in volume}
    mounted = {m["mountPath"] for m in container["volumeMounts"] if m["name"] in secrets}
    needed = [settings.node_tls, *[settings.tls] * (kind == "Deployment")]
    assert mounted == {str(file.parent) for tls in needed for file in (tls.cert_file, tls.key_file)}
    [policy] = [each["spec"] for each in OBJECTS if each["kind"] == "NetworkPolicy"]
    assert selected_by(policy["podSelector"]["matchLabels"]) == ["StatefulSet"]
    assert selected_by(policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"]) == [
        "Deployment"
    ]


@pytest.mark.parametrize("name", [*NODES, "proxy"])
def test_compose_is_locked(name):
    container = in_compose(name)
    settings = settings_of(container)
    assert all(map(settings.secrets, ("node_token", "zookeeper_credentials")))
    assert settings.secrets("admin_token") == [container.environment["RECSERVICE_TOKEN"]]
    assert settings.http == f"0.0.0.0:{HTTP_PORT}"


@pytest.mark.parametrize("kind", KINDS)
def test_pods_are_restricted_and_mount_what_they_declare(kind):
    pod, container = pod_of(kind)
    assert pod["enableServiceLinks"] is False
    security = pod["securityContext"] | container["securityContext"]
    assert f"{security['runAsUser']}:{security['runAsGroup']}" == in_image("^USER (.+)")
    restricted = {
        "runAsNonRoot": True,
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    }
    assert {key: security.get(key) for key in restricted} == restricted
    claims = [claim["metadata"] for claim in WORKLOADS[kind].get("volumeClaimTemplates", [])]
    declared = {volume["name"] for volume in pod["volumes"] + claims}
    assert {mount["name"] for mount in container["volumeMounts"]} == declared


def test_a_node_pod_has_its_own_name_and_volume_and_time_to_stop():
    nodes, settings = WORKLOADS["StatefulSet"], settings_of(in_kubernetes("StatefulSet"))
    (pod, container), service = pod_of("StatefulSet"), service_of("StatefulSet")
    assert service["metadata"]["name"] == nodes["serviceName"]
    assert service["spec"]["clusterIP"] == "None"
    assert service["spec"]["publishNotReadyAddresses"]
    port = port_of(settings.listen)
    assert settings.advertise == f"pod-0.{nodes['serviceName']}.space.svc:{port}"
    assert (settings.host, settings.zone) == ("machine", "east")
    assert str(settings.snapshots).startswith("s3://")
    assert nodes["replicas"] > settings.replicas  # Or a node that stops has nobody to hand over to.
    [claim] = nodes["volumeClaimTemplates"]
    mount = {"name": claim["metadata"]["name"], "mountPath": str(settings.data)}
    assert mount in container["volumeMounts"]
    assert pod["securityContext"]["fsGroup"] == pod["securityContext"]["runAsGroup"]
    grace_s = pod["terminationGracePeriodSeconds"]
    assert grace_s - settings.drain_timeout.total_seconds() > NODE_STOP_S


def test_a_proxy_pod_has_time_to_stop():
    pod, container = pod_of("Deployment")
    sleep_s = container["lifecycle"]["preStop"]["sleep"]["seconds"]
    assert pod["terminationGracePeriodSeconds"] - sleep_s > PROXY_STOP_S


def test_the_demo_data_gives_the_answers_in_the_manual(serve, tmp_path):
    """The one-shot services' own command lines, with `serve` in the cluster's place."""
    places = {"/snapshots": tmp_path / "snapshots"}

    def run_here(arguments):
        return run(*(places.get(argument, argument) for argument in arguments))

    def run_service(name):
        container = in_compose(name)
        places.update(container.files)
        run_here(container.arguments)

    run_service("demo-snapshot")
    server, client = serve()
    places[f"proxy:{PORT}"] = server.address
    run_service("demo-query")
    run_service("demo-events")
    eventually(lambda: client.list_standing_queries()[0].candidates_emitted)

    questions = re.findall(r"exec proxy recservice (.+)", MANUAL)
    answers = [run(*shlex.split(each), "--server", server.address) for each in questions]
    [promised] = blocks("text")
    ages = re.compile(r"just now|\w+ ago")
    assert ages.sub("", "\n".join(answers)) == ages.sub("", promised)
