"""From a partition to the device to mount: itself, or a mapping that decrypts it.

A mapping removes itself at its last close, so an unmount, a pull or a SIGKILL leaves none.
"""

import codecs
import contextlib
import errno
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple

from vold_py.devices import mapper, probe, sysfs
from vold_py.devices.probe import Identity
from vold_py.devices.sysfs import BlockDevice
from vold_py.errors import MediaError, VoldError, describe
from vold_py.filesystems import gate, superblocks
from vold_py.kernel import block
from vold_py.kernel.blkid import TableEntry

if TYPE_CHECKING:
    from vold_py.volumes.job import Job

ADOPTED = "adopted"
ANDROID_EXPAND = "193d1ea4-b3ca-11e4-b075-10604b889dcf"
_KINDS = {"crypto_LUKS": "LUKS", "BitLocker": "BitLocker"}
_OVERWRITTEN = ("ext2", "ext3", "ext4", "f2fs", "vfat", "exfat", "ntfs", *_KINDS)
"""Types with their signature in the first sectors, where adoption leaves only ciphertext."""
_LARGEST_KEY = 8 << 20
_ENCRYPTED_AGAIN = (
    "its files may be encrypted again, since its filesystem has file encryption (fscrypt): "
    "those with scrambled names need keys that only the phone has"
)


class Opened(NamedTuple):
    device: BlockDevice
    node: str
    admission: gate.Admission
    encryption: str = ""
    """`LUKS`, `BitLocker` or `adopted`."""
    warnings: tuple[str, ...] = ()

    @property
    def identity(self) -> Identity | None:
        return self.admission.identity


def is_adopted(row: TableEntry | None) -> bool:
    return row is not None and row.type == ANDROID_EXPAND


def encryption_of(device: BlockDevice) -> str:
    """Empty unless this is the mapping of a card."""
    found = re.match(rf"vold-(LUKS|BitLocker|{ADOPTED})-crypt-", device.read("dm/name"))
    return found[1] if found else ""


def beneath(device: BlockDevice | None) -> BlockDevice | None:
    """The partition under a card's mapping, or None if that has gone. Any other is itself."""
    while device and encryption_of(device):
        device = next(iter(device.slaves()), None)
    return device


def drop_leftovers(device: BlockDevice) -> None:
    """A daemon that was killed as it opened a card leaves a mapping. One in use stays so long."""
    for holder in filter(encryption_of, device.holders()):
        drop_leftovers(holder)
        if name := holder.read("dm/name"):
            mapper.release(name)


def passed_over(job: "Job", rows: Mapping[int, TableEntry], mounted: BlockDevice) -> list[str]:
    """A warning for each adopted partition that stays locked beside the one that was mounted."""
    return [
        f"partition {row.number} is {_needs_key(job, row)}"
        for row in rows.values()
        if is_adopted(row)
        and row.number != mounted.partition_number
        and not job.site.settings.key_dir
    ]


@contextlib.contextmanager
def opened(
    job: "Job",
    device: BlockDevice,
    row: TableEntry | None,
    *,
    password: bytes | None = None,
    read_only: bool = False,
) -> Iterator[Opened]:
    """Raises with ENOKEY if there is no key to try, and with EKEYREJECTED if it is wrong."""
    with contextlib.ExitStack() as held:
        node = job.disk.node(device)
        if row and is_adopted(row) and not _was_reformatted(node):
            kind, mapping = ADOPTED, _open_adopted(job, node, row, read_only)
        else:
            admission = _admit(held, job, node)
            identity = admission.identity
            if identity is None or identity.fs_type not in _KINDS:
                yield Opened(device, node, admission)
                return
            kind = _KINDS[identity.fs_type]
            read_only = read_only or bool(admission.read_only_because)
            mapping = _open_locked(job, node, identity, password, read_only)
        with mapping as mapped:
            plain = sysfs.by_node(mapped)
            assert plain is not None
            node = job.disk.node(plain)
            again = kind == ADOPTED and superblocks.supports_encryption(node)
            warnings = (_ENCRYPTED_AGAIN,) if again else ()
            yield Opened(plain, node, _admit(held, job, node), kind, warnings)


def _admit(held: contextlib.ExitStack, job: "Job", node: str) -> gate.Admission:
    admission = gate.admit(node, card=True)
    if not admission.is_entangled:
        return admission
    held.enter_context(job.site.entangled)
    return gate.admit(node, card=True)


def _was_reformatted(node: str) -> bool:
    """Formatting a partition leaves its type in the table as it was."""
    with contextlib.suppress(MediaError):
        identity = probe.identify(node)
        return identity is not None and identity.fs_type in _OVERWRITTEN
    return False


def _prepare(job: "Job", node: str, read_only: bool) -> bool:
    """Raises if the partition is in use. Returns whether its mapping must refuse writes."""
    gate.require_free(node)
    return read_only or job.spec.entry.read_only or block.is_write_protected(node)


def _where(job: "Job", name: str) -> str:
    directory = job.site.settings.key_dir
    return os.path.join(directory, name) if directory else f"{name} in a --key-dir"


def read_key(job: "Job", name: str) -> bytes | None:
    if not job.site.settings.key_dir:
        return None
    try:
        with open(os.open(_where(job, name), os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            return file.read(_LARGEST_KEY) or b""
    except FileNotFoundError:
        return None
    except OSError as error:
        message = f"it is locked, and {_where(job, name)} cannot be read ({describe(error)})"
        raise VoldError(message, errno=errno.ENOKEY) from None


def _needs_key(job: "Job", row: TableEntry) -> str:
    from vold_py.protection import adopted

    return (
        f"Android's adopted storage, and locked: it needs {_where(job, adopted.key_name(row.uuid))}"
        ", from /data/misc/vold on the phone that adopted it"
    )


def _open_adopted(
    job: "Job", node: str, row: TableEntry, read_only: bool
) -> contextlib.AbstractContextManager[str]:
    from vold_py.protection import adopted

    name = adopted.key_name(row.uuid)
    key = read_key(job, name)
    if key is None:
        raise VoldError(f"it is {_needs_key(job, row)}", errno=errno.ENOKEY)
    return adopted.opened(node, key, _where(job, name), read_only=_prepare(job, node, read_only))


def _key_names(node: str, identity: Identity) -> list[str]:
    from vold_py.protection import locked_media

    guid = locked_media.bitlocker_guid(node) if identity.fs_type == "BitLocker" else ""
    # A UUID is the medium's own text, and so could name any file.
    uuids = [each for each in (guid, identity.uuid) if re.fullmatch(r"[0-9A-Fa-f-]{1,40}", each)]
    return [f"{form}.key" for each in uuids for form in (each, each.lower(), each.upper())]


@contextlib.contextmanager
def _open_locked(
    job: "Job", node: str, identity: Identity, password: bytes | None, read_only: bool
) -> Iterator[str]:
    from vold_py.protection import locked_media

    kind = _KINDS[identity.fs_type]
    hint = f"`vdc volume unlock {job.spec.label} PASSWORD` opens it"
    if password is not None:
        secrets, what = [password], "the password"
    else:
        names = _key_names(node, identity)
        for name in names:
            if (key := read_key(job, name)) is not None:
                break
        else:
            if names:
                hint += f", and so does the key file {_where(job, names[0])}"
            raise VoldError(f"it is locked with {kind}", hint=hint, errno=errno.ENOKEY)
        # To cryptsetup every byte is part of the key, but an editor adds a newline, or a BOM.
        typed = key.removeprefix(codecs.BOM_UTF8).removesuffix(b"\n").removesuffix(b"\r")
        secrets = list(dict.fromkeys([key, typed]))
        what = f"the key in {_where(job, name)}"
    read_only = _prepare(job, node, read_only)
    with contextlib.ExitStack() as stack:
        try:
            plain = stack.enter_context(
                locked_media.opened(kind, node, secrets, read_only=read_only, cancel=job.interrupt)
            )
        except VoldError as error:
            if error.errno != errno.EKEYREJECTED:
                raise
            message = f"it is locked with {kind}, and {what} is wrong"
            raise VoldError(message, hint=hint, errno=error.errno) from None
        yield plain
