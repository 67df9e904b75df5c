"""The node: its life cycle, its settings and its gRPC API."""
