"""The HTTP port: the API in JSON, health, metrics and the console.

Read `server.py` first. Every request passes `guard.py`. `calls.py` serves the API's methods, and
`routes.py` all other paths.
"""
