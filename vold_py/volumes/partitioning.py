"""`volume partition`: a whole card is laid out anew, as Android lays it out.

Whatever can refuse comes before the first write, and the key is on its medium before that too.
"""

import contextlib
import errno
import os
import uuid
from typing import NamedTuple

import structlog

from vold_py.devices import mapper
from vold_py.errors import MediaError, UsageError, VoldError
from vold_py.filesystems import gate
from vold_py.filesystems.format import TIMEOUT, erase_signatures, formatter, make_filesystem
from vold_py.fstab.model import AUTO
from vold_py.kernel import block, programs
from vold_py.kernel.blkid import TableEntry
from vold_py.kernel.mountinfo import mount_holding, read_mounts
from vold_py.protection import adopted
from vold_py.volumes import examining, formatting, opening, recovery
from vold_py.volumes.job import Job
from vold_py.volumes.opening import ANDROID_EXPAND

log = structlog.get_logger()

_BASIC_DATA = "ebd0a0a2-b9e5-4433-87c0-68b6b72699c7"
_ANDROID_META = "19a710a2-b3ca-11e4-b026-10604b889dcf"
_MBR_TYPES = {"vfat": "0c", "exfat": "07"}
_MIB = 1 << 20
_META_MIB = 16
_LEAST_MIB = {"vfat": 1, "ext4": 8, "f2fs": 64}


class Part(NamedTuple):
    mib: int
    """0 for the rest of the card."""
    fields: str
    """The rest of its line for sfdisk."""
    fs_type: str = ""
    encrypted: bool = False


def plan(size: int, public_percent: int, private_type: str, guid: str) -> tuple[str, list[Part]]:
    """The kind of table, and its partitions. 100 is a public card, and 0 a private one."""
    parts = []
    if public_percent == 100:
        fs_type = formatting.default_type(size)
        if size >= 1 << 41:
            raise UsageError("an MBR, which a public card has, cannot describe 2 TiB or more")
        parts.append(Part(0, f"type={_MBR_TYPES[fs_type]}, bootable", fs_type))
    else:
        if public_percent:
            mib = max(size * public_percent // 100 // _MIB, 1)
            shared = f'type={_BASIC_DATA}, name="shared"'
            parts.append(Part(mib, shared, formatting.default_type(mib * _MIB)))
        parts.append(Part(_META_MIB, f'type={_ANDROID_META}, name="android_meta"'))
        expand = f'type={ANDROID_EXPAND}, uuid={guid}, name="android_expand"'
        parts.append(Part(0, expand, private_type, encrypted=True))
    # The table has the first MiB, and a GPT's copy a part of the last.
    needed = 2 + sum(part.mib for part in parts) + _LEAST_MIB.get(parts[-1].fs_type, 0)
    if size < needed * _MIB:
        message = f"that layout needs {needed} MiB, and the card has {size // _MIB}"
        raise UsageError(message, errno=errno.ENOSPC)
    return "dos" if public_percent == 100 else "gpt", parts


def _script(label: str, parts: list[Part]) -> bytes:
    rows, start = [f"label: {label}"], 1
    for part in parts:
        size = f"size={part.mib}MiB, " if part.mib else ""
        rows.append(f"start={start}MiB, {size}{part.fields}")
        start += part.mib
    return "\n".join([*rows, ""]).encode()


def _sfdisk(node: str, script: bytes, *options: str) -> None:
    """The kernel is told afterwards, by a survey: not every kernel reads tables."""
    argv = ["sfdisk", "--quiet", "--no-reread", "--no-tell-kernel", *options, node]
    programs.run(argv, stdin=script, timeout=TIMEOUT, outlive=True)


def _private_type(job: Job) -> str:
    return "f2fs" if job.spec.entry.fs_type == "f2fs" else "ext4"


def require_adoptable(job: Job, public_percent: int) -> None:
    entry = job.spec.entry
    if not entry.has("encryptable"):
        hint = "add encryptable=userdata to its flags"
        raise UsageError(f"the line of {job.spec.label} is not adoptable", hint=hint)
    if entry.partnum != AUTO:
        hint = f"say voldmanaged={entry.label}:auto"
        raise UsageError("its line names one partition, and this erases them all", hint=hint)
    if public_percent < 100 and not job.site.settings.key_dir:
        hint = "start the daemon with --key-dir DIR"
        raise UsageError("there is nowhere to keep the card's key", hint=hint)


def partition(job: Job, public_percent: int) -> None:
    require_adoptable(job, public_percent)
    disk, guid, key = job.disk, str(uuid.uuid4()), os.urandom(adopted.NEW_KEY_SIZE)
    label, parts = plan(disk.device.size, public_percent, _private_type(job), guid)
    if parts[-1].encrypted:
        mapper.require("adopting a card")
    for program in ("sfdisk", "wipefs"):
        programs.require(program)
    for part in parts:
        if part.fs_type:
            formatter(part.fs_type)
    layout = disk.survey()
    recovery.settle_strays(job, layout)
    job.take_whole_disk(layout)
    node = disk.node(disk.device)
    gate.require_free(node)
    reason = examining.why_never_written(job, layout, disk.device)
    if reason or job.spec.entry.read_only:
        message = f"it was not partitioned: {reason or 'its line says ro'}"
        raise VoldError(message, errno=errno.EROFS)
    script = _script(label, parts)
    _sfdisk(node, script, "--no-act")
    if parts[-1].encrypted:
        adopted.try_cipher(node, key)
    with contextlib.ExitStack() as claim:
        # While the table changes, nobody else can mount any of it.
        claim.callback(os.close, os.open(node, os.O_RDONLY | os.O_EXCL))
        if parts[-1].encrypted:
            _keep_key(job, guid, key)
        disk.require_present()
        for old in layout.partitions.values():
            erase_signatures(disk.node(old), discard=False)
        erase_signatures(node, discard=False)
        _sfdisk(node, script, "--wipe=always", "--wipe-partitions=always")
        block.flush(node)
    _fill(job, parts, key)
    log.info("partitioned", volume=job.spec.label, public_percent=public_percent)


def _keep_key(job: Job, guid: str, key: bytes) -> None:
    directory = job.site.settings.key_dir
    assert directory is not None
    adopted.store_key(directory, guid, key)
    path = os.path.join(directory, adopted.key_name(guid))
    log.info("key_stored", volume=job.spec.label, path=path)
    holding = mount_holding(os.path.realpath(directory), read_mounts())
    if holding and holding.fs_type in ("tmpfs", "ramfs"):
        log.warning("key_in_memory", path=path, hint="copy it, or a reboot loses the card's files")


def _fill(job: Job, parts: list[Part], key: bytes) -> None:
    made = job.disk.survey().partitions
    if sorted(made) != list(range(1, len(parts) + 1)):
        hint = "the card has its new table and no filesystem; insert it again, and repeat this"
        raise MediaError("the kernel did not take the new partitions", hint=hint)
    for number, part in enumerate(parts, 1):
        node = job.disk.node(made[number])
        if part.encrypted:
            with adopted.mapped(node, key, read_only=False) as plain:
                make_filesystem(formatter(part.fs_type), plain)
            block.flush(node)
        elif part.fs_type:
            fs_type = "fat32" if part.fs_type == "vfat" else part.fs_type
            make_filesystem(formatting.formatter_for(fs_type, made[number]), node)
    job.disk.require_present()


def reformat(job: Job, node: str, row: TableEntry, fs_type: str, *, wipe: bool) -> bool:
    """`volume format` of an adopted partition keeps it encrypted. False if its key is not here."""
    key = opening.read_key(job, adopted.key_name(row.uuid))
    if key is None or len(key) not in adopted.CIPHERS:
        return False
    if fs_type not in ("", "ext4", "f2fs"):
        hint = f"`vdc volume partition {job.spec.label} public` makes it an ordinary card"
        raise UsageError("an adopted partition holds ext4 or f2fs", hint=hint)
    filesystem = formatter(fs_type or _private_type(job))
    adopted.try_cipher(node, key)
    erase_signatures(node, discard=wipe)
    with adopted.mapped(node, key, read_only=False) as plain:
        erase_signatures(plain, discard=False)
        make_filesystem(filesystem, plain)
    job.disk.require_present()
    log.info("formatted", volume=job.spec.label, fs_type=filesystem.name, encryption=adopted.NAME)
    return True
