"""A vendor's header before an image: MediaTek's BFBF and SSSS, Motorola's and ASUS's."""

from vold_py.filesystems.superblocks import field, size_declared_in
from vold_py.images.containers import Member
from vold_py.images.data import Data, truncated

_BEFORE_FILESYSTEM = (b"MOTO", b"ASUS")
_BFBF_SIZE, _SSSS_SIZE, _USUAL_SIZE = 0x4040, 64, 128 << 10


def length_before_filesystem(data: Data) -> int:
    """Motorola's and ASUS's headers do not give their length, so the filesystem is looked for."""
    if data.head(4) not in _BEFORE_FILESYSTEM:
        return 0
    start = data.head(2 * _USUAL_SIZE + 2048)
    places = (_USUAL_SIZE, *range(512, 2 * _USUAL_SIZE + 1, 512))
    return next((at for at in places if size_declared_in(start[at : at + 2048])), 0)


def unwrap(member: Member, start: bytes) -> Member | None:
    data = member.data
    if start.startswith(b"SSSS"):
        skip, size = _SSSS_SIZE, field(start, 60)
    elif skip := _BFBF_SIZE if start.startswith(b"BFBF") else length_before_filesystem(data):
        size = data.size - skip
    else:
        return None
    if size <= 0 or skip + size > data.size:
        raise truncated(member.origin, "it is shorter than its vendor's header says")
    return member._replace(data=data.cut(skip, size), shipped=member.shipped or data)
