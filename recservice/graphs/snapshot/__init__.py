"""Snapshots: versions, components and contexts."""
