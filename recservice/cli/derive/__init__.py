"""`recservice derive`."""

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
