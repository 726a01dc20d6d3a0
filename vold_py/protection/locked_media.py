"""LUKS and BitLocker media that others made, opened through cryptsetup.

Secrets reach it on its standard input. It may not mend a header.
"""

import contextlib
import errno
import os
import re
from collections.abc import Iterator, Sequence

from vold_py.devices import mapper
from vold_py.errors import FAILURES, UnsupportedError, VoldError
from vold_py.kernel import block, programs
from vold_py.kernel.programs import Cancellation

_TYPES = {"LUKS": "luks", "BitLocker": "bitlk"}
_WRONG_PASSWORD = 2
_LUKS2_METADATA = 4 << 20
_TIMEOUT = 600.0


def bitlocker_guid(node: str) -> str:
    """Older versions of libblkid do not read it. Empty if cryptsetup cannot either."""
    with contextlib.suppress(*FAILURES):
        said = programs.run(["cryptsetup", "bitlkDump", node], timeout=_TIMEOUT).output
        if found := re.search(r"^GUID:\s*([0-9a-f-]{36})$", said, re.MULTILINE):
            return found[1]
    return ""


@contextlib.contextmanager
def opened(
    kind: str, node: str, secrets: Sequence[bytes], *, read_only: bool, cancel: Cancellation
) -> Iterator[str]:
    """The node of the decrypted device. Raises with EKEYREJECTED if none of the secrets fits."""
    mapper.require(kind)
    name = mapper.new_name(kind, "crypt")
    # With its locks, cryptsetup rewrites a damaged copy of a LUKS2 header before it tries a key.
    argv = ["cryptsetup", "open", f"--type={_TYPES[kind]}", "--key-file=-", "--disable-locks"]
    if read_only:
        argv.append("--readonly")
        if kind == "LUKS" and _is_being_reencrypted(node):
            raise VoldError(
                "its encryption is unfinished, so cryptsetup may write to it even to read it",
                hint="`cryptsetup reencrypt --resume-only DEVICE` finishes it",
                errno=errno.EROFS,
            )
    try:
        if not any(_fits([*argv, node, name], secret, cancel) for secret in secrets if secret):
            raise VoldError("no key slot takes it", errno=errno.EKEYREJECTED)
        with mapper.held(name) as plain:
            _let_go(name)
            yield plain
    finally:
        _let_go(name)


def _is_being_reencrypted(node: str) -> bool:
    return b'"online-reencrypt' in block.read_at(node, 0, _LUKS2_METADATA)


def _fits(argv: list[str], secret: bytes, cancel: Cancellation) -> bool:
    done = programs.run(
        argv,
        stdin=secret,
        env={"DM_DISABLE_UDEV": "1"},
        ok=programs.ANY_STATUS,
        timeout=_TIMEOUT,
        cancel=cancel,
    )
    # If a BitLocker volume's last key is a password, a wrong one gets status 1 and not a word.
    if done.status not in (0, _WRONG_PASSWORD) and (done.status, done.output) != (1, ""):
        # Not EIO, on which a client would call the stick damaged and offer to format it.
        raise UnsupportedError(f"it stays locked: {programs.ProgramError(argv[0], done)}")
    return done.status == 0


def _let_go(name: str) -> None:
    """Have the mapping go with its last user, and so the dm-integrity one that may be under it."""
    for each in (name, f"{name}_dif"):
        mapper.release(each)
        # Without udev, cryptsetup makes a node that nothing would remove.
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"/dev/mapper/{each}")
