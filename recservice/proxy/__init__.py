"""The stateless front of a cluster: the public API, routed to the nodes."""
