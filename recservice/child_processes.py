"""Where the Python processes that we start look for modules.

`python -m` and `python -c` look in the working folder first, so they would run any `numba.py` or
`random.py` that lies there.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def child_variables() -> dict[str, str]:
    """Variables that make a child look for modules where this process does, and nowhere else.

    So the child finds the same `recservice`, even in a checkout that is not installed.
    """
    folders = (str(Path(each).absolute()) for each in sys.path if each or _is_in_checkout())
    return {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(folders)}


@contextmanager
def starting_children() -> Iterator[None]:
    """Set `child_variables` for a while, for a library that passes on our own environment."""
    variables = child_variables()
    previous = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(previous)


def forget_working_folder() -> None:
    """Undo what `python -m` did to the search path, unless this package was found that way."""
    is_working_folder = Path(sys.path[0]).is_dir() and Path(sys.path[0]).samefile(".")
    if is_working_folder and not (sys.flags.safe_path or _is_in_checkout()):
        del sys.path[0]


def _is_in_checkout() -> bool:
    """Whether the working folder is the one that holds this package."""
    return Path(__file__).parents[1].samefile(".")
