"""What the command line says about the boot step."""

from typing import NamedTuple

from vold_py.defaults import CHECK_TIMEOUT
from vold_py.kernel.paths import Root


class BootSettings(NamedTuple):
    root: Root
    images: str | None = None
    wait_timeout: float = 20.0
    check_timeout: float = CHECK_TIMEOUT
    verity_key: str | None = None
    avb_keys: tuple[str, ...] = ()
    no_encrypt: bool = False
    fuse_vfat: str = "ro"
    allow_exec: bool = False
