"""How a part tells `unsketch-server serve` that it runs, or why it cannot.

Each line on the pipe is a beat if it is empty, and else the cause of a failure.
"""

import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator

from unsketch.errors import UnsketchError


@contextlib.contextmanager
def reporting(descriptor: int) -> Iterator[Callable[[], None]]:
    """Gives the function that beats. An error in the block is reported, and ends the process."""
    os.set_blocking(descriptor, False)

    def send(line: str = "") -> None:
        with contextlib.suppress(OSError):
            os.write(descriptor, f"{line}\n".encode())

    try:
        yield send
    except Exception as error:
        known = isinstance(error, UnsketchError)
        logging.getLogger("unsketch").error(str(error), exc_info=not known)
        send(" ".join((str(error) if known else f"{error!r}. Its log has more.").split()))
        sys.exit(1)
