"""The cases that time the engine without a server, and the peers beside it."""
