"""Block encryption: LUKS2 with a detached header, through cryptsetup. See docs/formats.md.

Passwords reach cryptsetup through descriptors, never through its arguments or a file.
"""

import contextlib
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from vold_py.devices import mapper
from vold_py.devices.span import Span
from vold_py.errors import MediaError, UsageError
from vold_py.kernel import block, programs

MIN_HEADER_SIZE = 1 << 20
"""Two key slots, so that changing a password is atomic, and the journal of an encryption."""
MAX_HEADER_SIZE = 4 << 20
SUBSYSTEM = "vold-py:1"
_MAGIC = b"LUKS\xba\xbe"
_SECOND_MAGIC = b"SKUL\xba\xbe"
_METADATA_SIZE = 16384
_LARGEST_HEADER = 136 << 20
_UNFINISHED = b"vold-py: this header was never finished, and protects nothing\n"
_WRONG_PASSWORD = 2
_TIMEOUT = 600.0


class Header(NamedTuple):
    password_type: str
    """Kept in the LUKS2 label."""
    complete: bool
    started: bool
    """Whether the first bytes of the data are encrypted by now."""
    size: int
    """In bytes, with its key slots."""
    tokens: Mapping[str, Mapping[str, object]]

    def token(self, kind: str) -> tuple[str | None, bytes | None]:
        """The number and the JSON of the first token of that type."""
        for number, token in self.tokens.items():
            if token.get("type") == kind:
                return number, json.dumps(token).encode()
        return None, None


class Cipher(NamedTuple):
    name: str
    key_bits: int


XTS = Cipher("aes-xts-plain64", 512)
ADIANTUM = Cipher("xchacha12,aes-adiantum-plain64", 256)


class Secret(NamedTuple):
    password: bytes
    public: bool
    """The default password, which no key derivation could protect."""

    def __repr__(self) -> str:
        return "Secret(...)"


def read_header(location: Span) -> Header | None:
    if is_unfinished(location):
        return None
    copies = []
    for offset, magic in ((0, _MAGIC), (_METADATA_SIZE, _SECOND_MAGIC)):
        binary = location.read(offset, 4096)
        if binary.startswith(magic):
            size = min(int.from_bytes(binary[8:16]), MAX_HEADER_SIZE)
            copies.append((int.from_bytes(binary[16:24]), location.read(offset, size)))
    for _, raw in sorted(copies, reverse=True):
        with contextlib.suppress(ValueError, LookupError, TypeError, AttributeError):
            return _parse(raw)
    if copies:
        hint = "restore it with `cryptsetup luksHeaderRestore`; nothing was changed"
        raise MediaError(f"the LUKS2 header in {location.name} is damaged", hint=hint)
    return None


def _parse(raw: bytes) -> Header:
    import hashlib  # OpenSSL is megabytes that an idle daemon does without.

    def text(offset: int, size: int) -> str:
        return raw[offset : offset + size].split(b"\0")[0].decode("ascii", "replace")

    checksum = hashlib.new(text(72, 32), raw[:448] + bytes(64) + raw[512:]).digest()
    if raw[6:8] != b"\0\2" or not raw[448:512].startswith(checksum):
        raise ValueError("wrong version or checksum")
    metadata = json.loads(raw[4096:].split(b"\0")[0])
    first = metadata["segments"]["0"]
    return Header(
        password_type=text(24, 48) if text(208, 48) == SUBSYSTEM else "password",
        complete=not metadata["config"].get("requirements", {}).get("mandatory"),
        started=first["type"] == "crypt" and "in-reencryption" not in first.get("flags", ()),
        size=2 * len(raw) + int(metadata["config"]["keyslots_size"]),
        tokens={number: dict(token) for number, token in metadata["tokens"].items()},
    )


def is_unfinished(location: Span) -> bool:
    return location.read(0, len(_UNFINISHED)) == _UNFINISHED


@contextlib.contextmanager
def _in_memory(content: bytes) -> Iterator[int]:
    descriptor = os.memfd_create("secret")
    try:
        os.pwrite(descriptor, content, 0)
        yield descriptor
    finally:
        os.close(descriptor)


def _copy_of(location: Span) -> contextlib.AbstractContextManager[int]:
    """cryptsetup mends a header whose two halves differ even as it reads it, so it gets a copy."""
    header = read_header(location)
    if header is None:
        raise MediaError(f"there is no LUKS2 header in {location.name}")
    return _in_memory(location.read(0, min(max(header.size, MIN_HEADER_SIZE), _LARGEST_HEADER)))


def _cryptsetup(
    secret: Secret,
    *arguments: str,
    descriptors: tuple[int, ...] = (),
    timeout: float = _TIMEOUT,
    on_output: Callable[[bytes], None] | None = None,
) -> None:
    try:
        programs.run(
            ["cryptsetup", "--batch-mode", "--key-file=-", *arguments],
            stdin=secret.password,
            env={"DM_DISABLE_UDEV": "1"},
            pass_fds=descriptors,
            timeout=timeout,
            on_output=on_output,
        )
    except programs.ProgramError as error:
        if error.result.status == _WRONG_PASSWORD:
            raise WrongPasswordError("the password is wrong") from None
        raise


class WrongPasswordError(UsageError):
    pass


def _derivation(secret: Secret) -> list[str]:
    if secret.public:
        return ["--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000"]
    return ["--pbkdf=argon2id", "--pbkdf-memory=131072", "--iter-time=1000"]


def create_header(
    header: str, data: str, secret: Secret, label: str, *, in_place: bool, cipher: Cipher = XTS
) -> None:
    """Write a new header to the device `header`. The data is not touched.

    It is built in memory and goes out behind a marker, its first block last, so that an
    interruption leaves either a whole header or one that is known to be worthless.
    """
    size = min(block.size_of(header), MAX_HEADER_SIZE) // 4096 * 4096
    with _in_memory(bytes(size)) as scratch:
        _cryptsetup(
            secret,
            *(("reencrypt", "--encrypt", "--init-only") if in_place else ("luksFormat",)),
            *("--type=luks2", f"--cipher={cipher.name}", f"--key-size={cipher.key_bits}"),
            "--sector-size=512",
            f"--luks2-metadata-size={_METADATA_SIZE}",
            f"--luks2-keyslots-size={size - 2 * _METADATA_SIZE}",
            *(f"--label={label}", f"--subsystem={SUBSYSTEM}", *_derivation(secret)),
            *(f"--header=/proc/self/fd/{scratch}", data),
            descriptors=(scratch,),
        )
        content = os.pread(scratch, size, 0)
    block.write_at(header, 0, _UNFINISHED)
    block.write_at(header, 512, content[512:])
    block.write_at(header, 0, content[:512])


def encrypt(header: str, data: str, secret: Secret, progress: Callable[[float], None]) -> None:
    """Carry on from wherever the header says that encryption has got to.

    cryptsetup reports progress between steps, so if the daemon is killed it ends there too.
    """
    size = block.size_of(data)

    def report(output: bytes) -> None:
        for done in re.findall(rb'"device_bytes":"(\d+)"', output)[-1:]:
            progress(int(done) / size)

    verify(Span.of(header), secret)
    # This settles the one step that a crash may have left half done.
    _cryptsetup(secret, "repair", f"--header={header}", data)
    _cryptsetup(
        secret,
        *("reencrypt", "--resume-only", "--force-offline-reencrypt", "--progress-json"),
        *("--resilience=checksum", "--hotzone-size=16M", f"--header={header}", data),
        timeout=float("inf"),
        on_output=report,
    )


def verify(header: Span, secret: Secret) -> None:
    with _copy_of(header) as copy:
        arguments = ("open", "--test-passphrase", f"/proc/self/fd/{copy}")
        _cryptsetup(secret, *arguments, descriptors=(copy,))


@contextlib.contextmanager
def opened(
    name: str, header: Span, data: str, secret: Secret, *, read_only: bool = False
) -> Iterator[str]:
    """The node of the decrypted device, which lasts while it is held here or mounted."""
    mapping = mapper.new_name(name, "crypt")
    mode = ["--readonly"] if read_only else []
    with _copy_of(header) as copy:
        arguments = ("open", *mode, f"--header=/proc/self/fd/{copy}", data, mapping)
        _cryptsetup(secret, *arguments, descriptors=(copy,))
    # Without udev, cryptsetup makes a node that nothing would remove.
    with contextlib.suppress(FileNotFoundError):
        os.unlink(f"/dev/mapper/{mapping}")
    with mapper.held(mapping) as node:
        yield node


def change_password(header: str, old: Secret, new: Secret) -> None:
    with _in_memory(new.password) as descriptor:
        arguments = ("luksChangeKey", *_derivation(new), header, f"/proc/self/fd/{descriptor}")
        _cryptsetup(old, *arguments, descriptors=(descriptor,))


def set_password_type(header: str, password_type: str) -> None:
    argv = ["cryptsetup", "config", f"--label={password_type}", f"--subsystem={SUBSYSTEM}", header]
    programs.run(argv, timeout=_TIMEOUT)


def set_token(header: str, number: str | None, token: bytes) -> None:
    """Replace that token in one update of the header, or without a number add one."""
    which = [f"--token-id={number}", "--token-replace"] if number else []
    programs.run(["cryptsetup", "token", "import", *which, header], stdin=token, timeout=_TIMEOUT)
