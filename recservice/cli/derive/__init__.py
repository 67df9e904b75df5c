"""`recservice derive`: the commands that run the jobs of `offline/derive` on a snapshot.

Read `common.py` first. As in the rest of `cli`, a command imports the engine only when it runs.
"""

from typer import Typer

from recservice.cli.derive import communities, ranker, real_graph, walks

app = Typer(no_args_is_help=True, help="Compute something from a context, into the snapshot.")
for command in (
    walks.circle_of_trust,
    walks.who_to_follow,
    communities.communities,
    ranker.ranker,
    real_graph.real_graph,
):
    app.command()(command)
