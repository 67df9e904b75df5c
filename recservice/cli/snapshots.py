"""`recservice snapshots`: list, rollback and prune."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Typer

from recservice.cli import options, output
from recservice.errors import DamagedFileError, NotFoundError
from recservice.limits import DEFAULT_KEPT_VERSIONS
from recservice.times import format_time

if TYPE_CHECKING:
    from recservice.graphs.snapshot.manifest import Manifest
    from recservice.graphs.snapshot.store import SnapshotStore

app = Typer(no_args_is_help=True, help="List, roll back and prune versions of the snapshot.")


def _open_store(location: str) -> SnapshotStore:
    from recservice.graphs.snapshot.store import SnapshotStore

    store = SnapshotStore(location)
    if not store.versions():
        raise NotFoundError(f"{store} holds no snapshot. Say where it is with --snapshots.")
    return store


def _public_fields(manifest: Manifest) -> dict[str, Any]:
    """The manifest for --json, without the layout of its files, which a later format may change."""
    fields = asdict(manifest)
    for component in fields["components"]:
        del component["folder"], component["checksums"], component["shared"]
    return fields


@app.command("list")
def list_versions(
    snapshots: options.Snapshots = "snapshots", as_json: options.Json = False
) -> None:
    """Verify and list the versions, the newest first. Servers use the newest good one."""
    store = _open_store(snapshots)
    listed: list[dict[str, Any]] = []
    rows = []
    for version in store.versions():
        try:
            manifest = store.verify(version)
        except DamagedFileError as error:
            listed.append({"version": version, "damage": str(error)})
            rows.append([version, "", "", "", error])
        else:
            listed.append(_public_fields(manifest))
            edges = (
                f"{c.name} ({output.count(c.counts['edges'], 'edge')})" for c in manifest.contexts
            )
            created = format_time(manifest.created_ms // 1000 * 1000)
            rows.append([version, created, manifest.partitions, ", ".join(edges), manifest.note])
    if as_json:
        output.print_json(listed)
    else:
        output.print_table(["VERSION", "CREATED", "PARTITIONS", "CONTEXTS", "NOTE"], rows)


@app.command()
def rollback(
    version: Annotated[int, Argument(help="The version to go back to.")],
    snapshots: options.Snapshots = "snapshots",
    as_json: options.Json = False,
) -> None:
    """Serve an earlier version again, under a new number."""
    added = _open_store(snapshots).roll_back(version)
    if as_json:
        output.print_json(_public_fields(added))
    else:
        print(f"Version {added.version} is a {added.note}.")


@app.command()
def prune(
    snapshots: options.Snapshots = "snapshots",
    keep: options.Keep = DEFAULT_KEPT_VERSIONS,
    as_json: options.Json = False,
) -> None:
    """Delete old versions, and whatever builds that died left behind."""
    pruned = _open_store(snapshots).prune(keep)
    if as_json:
        output.print_json({"pruned": pruned})
    else:
        print(f"Pruned {output.count(len(pruned), 'version')}.")
