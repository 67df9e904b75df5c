"""A server's settings: what they are, how they are checked, and how they are loaded.

Read `schema.py` first. `loading.py` merges flags, environment variables and the TOML file, and
`streams.py` describes the kinds of topics that a server reads. The field names of the pydantic
models are public: they are the keys in docs/configuration.md. This package imports `queries`,
`cluster`, `log`, `formats` and lower packages, and never `node`, `proxy` or `server`.
"""
