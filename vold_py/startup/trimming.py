"""`fstrim`'s blocking work."""

from collections.abc import Iterable

import structlog

from vold_py.errors import describe
from vold_py.kernel import block
from vold_py.kernel.mountinfo import mount_at, read_mounts

log = structlog.get_logger()


def trim(targets: Iterable[str]) -> None:
    """Those that are not mounted writable are passed over, and a failure is only logged."""
    mounts = read_mounts()
    for target in sorted(targets):
        if (mount := mount_at(target, mounts)) and not mount.read_only:
            try:
                log.info("trimmed", path=target, bytes=block.trim(target))
            except OSError as error:
                log.warning("trim_failed", path=target, error=describe(error))
