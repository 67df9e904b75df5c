"""The commands that ask a server one query each: items, accounts, communities and visibility.

Read `options.py` first. A command declares its flags as a `RequestFlags` class, whose fields have
the names of the client's arguments, and passes them all on at once. Nothing here imports the
engine.
"""
