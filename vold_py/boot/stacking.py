"""What lies between a partition and its cipher or its mount, and taking that away again."""

import contextlib
from collections.abc import Iterator, Sequence

from vold_py.boot import placeholder
from vold_py.boot.context import Run
from vold_py.devices import mapper, nodes
from vold_py.devices.span import Span, exposed, layers
from vold_py.fstab.model import Entry
from vold_py.kernel.mountinfo import Mount, mount_at, read_mounts


def beneath(
    held: contextlib.ExitStack, run: Run, entry: Entry, span: Span, warnings: list[str]
) -> str:
    """The device to decrypt. A checkpoint lies under the cipher, so that it keeps no plaintext."""
    return checkpointed(held, run, entry, span, warnings) or held.enter_context(
        exposed(span, run.loops, read_only=entry.read_only)
    )


def checkpointed(
    held: contextlib.ExitStack, run: Run, entry: Entry, span: Span, warnings: list[str]
) -> str | None:
    if not entry.has("checkpoint"):
        return None
    from vold_py.boot import checkpoint

    return checkpoint.device(held, run, entry, span, warnings)


@contextlib.contextmanager
def unmounting(run: Run, lines: Sequence[Entry], found: Mount) -> Iterator[None]:
    """Around the unmount of a line's mount. Afterwards the partition can be mounted again."""
    with contextlib.ExitStack() as stack:
        if any(line.has("checkpoint") for line in lines):
            from vold_py.boot import checkpoint

            stack.enter_context(checkpoint.unmounting(run, lines))
        stack.enter_context(mappings_removed(found))
        yield


def mappings_removed(found: Mount) -> contextlib.AbstractContextManager[None]:
    """On leaving, the mappings that only this mount kept are gone, if it is."""
    inner = placeholder.inner(found.mount_point)
    real = mount_at(inner, read_mounts()) if placeholder.is_one(found) else found
    device = nodes.device_of(real) if real else None
    return mapper.removing(layers(device) if device else ())
