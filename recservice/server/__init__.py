"""The gRPC and HTTP servers in front of a node or a proxy: tokens, admission control and metrics.

Read `server.py` first, which puts the parts together, then `dispatcher.py`, through which every
call passes. `grpc/` and `http/` hold the two protocols. `credentials.py` holds what SIGHUP reloads,
`preflight.py` implements `--check`, and `console/` holds the web console's static files. This
package may import `proxy`, `node` and the packages below them, but not `evaluation`, `client` or
`cli`.
"""
