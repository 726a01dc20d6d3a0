"""Reading sysfs without letting go of the GIL.

With several cards at work, passing the GIL on and getting it back costs more than the call, and
`os.listdir` does so for each name. This is only for what the kernel has in memory, since a wait
would stop every thread.
"""

import ctypes
import os

_libc = ctypes.PyDLL(None)
_libc.opendir.restype = _libc.readdir64.restype = ctypes.c_void_p
_libc.readdir64.argtypes = _libc.closedir.argtypes = (ctypes.c_void_p,)
_Page = ctypes.c_char * 4096
_PAGE_SIZE = ctypes.c_size_t(ctypes.sizeof(_Page))
_D_NAME = 19
"""Its offset in a dirent64, on every architecture."""


def read_at_once(path: str) -> bytes:
    """Empty on any error."""
    descriptor = _libc.open(os.fsencode(path), os.O_RDONLY | os.O_CLOEXEC)
    if descriptor < 0:
        return b""
    page = _Page()
    try:
        _libc.read(descriptor, page, _PAGE_SIZE)
    finally:
        _libc.close(descriptor)
    return page.value


def list_at_once(path: str, prefix: str = "") -> list[str]:
    """The names that start with `prefix`, sorted. Raises OSError if it cannot be opened."""
    directory = _libc.opendir(os.fsencode(path))
    if not directory:
        return sorted(name for name in os.listdir(path) if name.startswith(prefix))  # To say why.
    wanted, names = os.fsencode(prefix), []
    try:
        while entry := _libc.readdir64(directory):
            name = ctypes.string_at(entry + _D_NAME)
            if name.startswith(wanted) and name not in (b".", b".."):
                names.append(os.fsdecode(name))
    finally:
        _libc.closedir(directory)
    return sorted(names)
