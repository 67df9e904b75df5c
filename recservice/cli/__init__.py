"""The commands. Each parses its flags, calls the client or the engine, and prints.

Read `main.py` first: it lists the commands, and `launch.py` calls it. Shared flags are in
`options.py`, and `flag_groups.py` lets a command take several of them as one parameter. `queries/`
and `derive/` hold the two largest families of commands.

This is the top layer, so it may import any other. A command imports the engine (anything that
needs NumPy or PyArrow) inside its function, so that commands which only call a server start fast.
"""
