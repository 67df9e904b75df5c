"""The path by which `cli/demo.py` imports these records."""

from recservice.client.operations.publishing import Event, Follow

__all__ = ["Event", "Follow"]
