"""Paths taken inside a root directory, as they would be after chroot."""

import errno
import os

_MAX_SYMLINKS = 40


class Root:
    """The tree that `--root` names; `Root("/")` is the host's own."""

    def __init__(self, directory: str = "/") -> None:
        self.directory = os.path.realpath(directory)

    @property
    def is_host(self) -> bool:
        return self.directory == "/"

    def resolve(self, path: str, *, follow: bool = True) -> str:
        """The host's name for `path`, which need not exist. No symlink or `..` leads out.

        With `follow=False` a symlink in the last component is left as it is.
        """
        if "\0" in path:
            raise OSError(errno.EINVAL, f"{path!r} holds a NUL byte")
        pending = _components(path)
        walked: list[str] = []
        top, links = self.directory.rstrip("/"), 0
        while pending:
            name = pending.pop(0)
            if name == "..":
                del walked[-1:]
                continue
            candidate = "/".join((top, *walked, name))
            if (pending or follow) and (target := link_target(candidate)):
                links += 1
                if links > _MAX_SYMLINKS:
                    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), path)
                if target.startswith("/"):
                    walked.clear()
                pending[:0] = _components(target)
            else:
                walked.append(name)
        return "/".join((top, *walked)) or "/"


def link_target(path: str) -> str:
    """Empty if it is no symlink. Unlike lstat, this asks nothing of a filesystem mounted there,
    whose FUSE helper may hang."""
    try:
        return os.readlink(path)
    except OSError:
        return ""


def _components(path: str) -> list[str]:
    return [name for name in path.split("/") if name not in ("", ".")]
