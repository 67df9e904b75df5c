"""The methods of the clients, by subject, each written once for blocking and asyncio callers.

Read `steps.py` first. An operation here has the signature and the docstring of the public method,
without `self`. To add one, write it in its subject's module and list it in both classes of
`clients.py`. A query also has a public function, `NAME_query`, that builds its request.
"""
