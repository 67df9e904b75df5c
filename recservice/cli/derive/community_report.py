"""What `recservice derive communities` prints. This imports the engine, so import it late."""

import numpy as np

from recservice.algorithms.walks.vertices import names_of, vertices_in
from recservice.cli import output
from recservice.cli.output import count
from recservice.graphs.snapshot.community_model import Model
from recservice.kernels.hash_table import keys_of_hashes
from recservice.offline.build.context import BuildReport
from recservice.offline.derive.community_job import CommunityReport

_COMMUNITIES_SHOWN, _ACCOUNTS_SHOWN = 10, 5


def print_communities(
    report: BuildReport, found: CommunityReport, seconds: float, as_json: bool
) -> None:
    (manifest, component, pruned), model, quality = report, found.model, found.quality
    filled = np.flatnonzero(model.sizes)
    if as_json:
        listed = [
            {"community": n, "members": int(model.sizes[n]), "accounts": _top_accounts(model, n)}
            for n in filled.tolist()
        ]
        graph = {"compared": found.accounts, "edges": found.edges, "continued": found.is_continued}
        facts = {"version": manifest.version, "size_bytes": component.size_bytes, "pruned": pruned}
        output.print_json(facts | component.counts | graph | quality._asdict() | {"found": listed})
        return
    sizes, origin = model.sizes[filled], ", going on from its last version" * found.is_continued
    print(
        f"Compared {count(found.accounts, 'account')}, and found {count(found.edges, 'pair')} "
        f"alike.\n{len(filled):,} of {model.count:,} communities have members: from "
        f"{sizes.min():,} to {sizes.max():,}, with a median of {np.median(sizes):,.0f}. "
        f"{len(model.members):,} accounts are in one.\nAs a guess at those pairs, they have "
        f"precision {quality.precision:.2f}, recall {quality.recall:.2f} and F1 {quality.f1:.2f}.\n"
    )
    largest = filled[np.argsort(-sizes, kind="stable")[:_COMMUNITIES_SHOWN]].tolist()
    rows = ([n, f"{model.sizes[n]:,}", ", ".join(_top_accounts(model, n))] for n in largest)
    output.print_table(["COMMUNITY", "MEMBERS", "LEADING ACCOUNTS"], rows)
    print(
        f"\nDerived the model {component.name}{origin}: interests for "
        f"{count(len(model.interests), 'user')}, {output.size(component.size_bytes)}, in "
        f"{seconds:.1f} s.\n{output.swap_notice(manifest.version)}"
    )


def _top_accounts(model: Model, community: int) -> list[str]:
    hashes = model.leaders.head(community, _ACCOUNTS_SHOWN)["hash"].copy()
    return names_of(vertices_in(model.names.layout, keys_of_hashes(hashes)))
