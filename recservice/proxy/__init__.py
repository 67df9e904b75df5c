"""The proxy: a stateless server that offers the public API and routes each call to the nodes.

Read `service.py` first, then `query_router.py`, which chooses the nodes for a query, and
`hedging.py`, which calls them. `proxy.py` keeps the routing table of `routes.py` up to date. This
package may import `node` and the packages below it. `server` puts it behind gRPC and HTTP.
"""
