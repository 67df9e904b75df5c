"""`recservice delete-graph`."""

import os
from typing import Annotated

from typer import Argument

from recservice.cli import serve
from recservice.cli.output import count


def delete_graph(
    name: Annotated[
        str, Argument(metavar="NAME", help="A graph that the settings no longer have.")
    ],
    data: serve.Data = None,
    config: serve.Config = None,
) -> None:
    """Delete a removed graph's events from a stopped server's data folder, for good."""
    from recservice.node import graph_deletion
    from recservice.settings.loading import load_settings

    records = graph_deletion.delete_graph(load_settings({"data": data}, os.environ, config), name)
    print(f"Deleted graph {name}, and {count(records, 'record')} from the embedded log.")
