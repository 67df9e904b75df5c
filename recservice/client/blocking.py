"""The path by which `cli/demo.py` imports the client."""

from recservice.client.clients import Client

__all__ = ["Client"]
