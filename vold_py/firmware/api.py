"""`vold_py.open_firmware`: a download's tree for the length of a `with` block."""

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

from vold_py.errors import MediaError, UsageError
from vold_py.firmware import closing, opening
from vold_py.firmware.entries import Choices, MountEntry, Verify
from vold_py.kernel.paths import Root


@dataclass(frozen=True)
class Firmware:
    """An opened download. Its paths are good until the `with` block ends."""

    root: Path
    entries: tuple[MountEntry, ...]
    """What became of each line of the table, and of each APEX module."""
    table: str
    """Which table was taken."""
    unused: tuple[str, ...]
    """The images that no line uses."""
    warnings: tuple[str, ...]
    errors: tuple[str, ...]
    """Why a part of the download is not in the tree. Empty where `vold-py open` would exit 0."""

    def path(self, name: str | os.PathLike[str], *, follow: bool = True) -> Path:
        """The host's path for the phone's path `name`.

        Symlinks are followed as on the phone, so an absolute one stays inside the tree. With
        `follow=False`, one in the last component is left as it is.
        """
        return Path(Root(str(self.root)).resolve(os.fspath(name), follow=follow))


@contextlib.contextmanager
def open_firmware(
    source: str | os.PathLike[str],
    root: str | os.PathLike[str] | None = None,
    *,
    fstab: str | os.PathLike[str] | None = None,
    properties: Mapping[str, str] | None = None,
    writable: bool = False,
    verify: Literal["auto", "always", "never"] = "auto",
) -> Iterator[Firmware]:
    """Mount a download as `vold-py open` does, and close it afterwards. It needs root.

    Without `root`, the tree is in a temporary directory. Raises VoldError or OSError if nothing
    could be mounted. If only a part could, `errors` says why.
    """
    if verify not in get_args(Verify):
        raise UsageError(f"verify is {verify!r}", hint="it is 'auto', 'always' or 'never'")
    table = None if fstab is None else os.fspath(fstab)
    choices = Choices(table, dict(properties or {}), writable, verify)
    if root is None:
        root = Path(tempfile.gettempdir(), f"vold-py-{os.urandom(8).hex()}")
    directory = os.path.realpath(root)
    opened = opening.open_tree(os.fspath(source), directory, choices, lambda *_: None)
    failed = (each for each in opened.entries if each.outcome == "failed")
    errors = (*(f"{e.mount_point or e.table}: {e.detail}" for e in failed), *opened.errors)
    if opened.is_empty:
        raise MediaError("; ".join(errors))
    try:
        yield Firmware(
            root=Path(directory),
            entries=tuple(opened.entries),
            table=opened.table,
            unused=tuple(opened.unused),
            warnings=tuple(opened.warnings),
            errors=errors,
        )
    finally:
        closing.close(directory)
