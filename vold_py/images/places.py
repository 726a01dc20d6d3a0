"""Where unpacked data is kept, and what to say of an image that is not there.

They are apart from the rest, so that a folder of raw images imports none of that.
"""

import errno
import os

from vold_py.errors import VoldError

COPIES = ".vold-py"
FALLBACK = "/var/lib/vold-py/unpacked"
SERVED = "/var/lib/vold-py/served"
SOURCE = "source.link"
"""In the state folder of an opened download, a link to that download."""


class MissingError(VoldError):
    """It is not there, though it may yet come."""

    default_errno = errno.ENOENT


def is_copy(path: str) -> bool:
    return path.startswith(FALLBACK) or os.path.basename(os.path.dirname(path)) == COPIES
