"""Sound cards with names in several scripts, and seeded damage to their metadata.

Metadata is whatever is neither zeros nor a file's content, so nothing here shares the product's
idea of where it lies.
"""

import contextlib
import errno
import os
import random
import zlib

from tests.harness import damage, images

MARK = b"DATA"
PAGE = 4096
NAMES = [
    *("予定表.xlsx", "ソフト/ポスター.pdf", "ソフト/写真.jpeg", "文档/報告書 最終版.docx"),
    *("사진/여행 기록.txt", "Документы/отчёт за год.odt", "Документы/Архив/старое.zip"),
    *("Ελληνικά.md", "ملف عربي.txt", "עברית.txt", "हिन्दी.txt", "café crème.txt", "EMPTY.TXT"),
    *(f"DCIM/100CANON/IMG_{n:04}.JPG" for n in range(18)),
    *(f"CODEPAGE/P{n}.TXT" for n in range(4)),
    *(f"CODEPAGE/Long{n}.text" for n in range(4)),
]
SHORT_NAMES = [("予定表", "cp932"), ("ポスター", "cp932"), ("許功蓋", "cp950"), ("хлеб", "cp866")]
VARIANTS = {
    "vfat": (12, 16, 32),
    "exfat": ("512", "4K"),
    "ext4": ("metadata_csum", "^metadata_csum", "pulled"),
    "f2fs": ("plain", "pulled"),
}


def content(name):
    """Every 16 bytes say whose they are, and where they belong."""
    tag = zlib.crc32(name.encode())
    size = 0 if name == "EMPTY.TXT" else (48, 704, 4096, 9008)[tag % 4]
    return b"".join(MARK + b"%08x%04x" % (tag, at) for at in range(0, size, 16))


FILES = {name: content(name) for name in NAMES}


def pages_of(image):
    pages, end = {}, 0
    with open(image, "rb", buffering=0) as file:
        while True:
            try:
                start = os.lseek(file.fileno(), end, os.SEEK_DATA)
            except OSError as error:
                assert error.errno == errno.ENXIO
                return pages
            end = os.lseek(file.fileno(), start, os.SEEK_HOLE)
            for at in range(start, end, PAGE):
                if (page := os.pread(file.fileno(), PAGE, at)) != bytes(PAGE):
                    pages[at] = page


def _pulled(image, fs_type):
    """The medium while it is mounted, with synced work in its log, and an orphan."""
    with damage.mounted(image, fs_type) as place, open(place / "orphan", "wb") as orphan:
        orphan.write(FILES[NAMES[0]] * 2)
        orphan.flush()
        os.unlink(place / "orphan")
        os.fsync(orphan.fileno())
        for name in ("późno.txt", "遅い.txt"):
            with open(place / name, "wb") as file:
                file.write(content(name))
                file.flush()
                os.fsync(file.fileno())
        return pages_of(image)


def _build(image, fs_type, variant):
    """The card's pages, and those that it had before it had files, where they are many."""
    fixed = {}
    if fs_type == "vfat":
        damage.fat_card(image, FILES, bits=variant, label="PLACEHOLDER")
        with damage.edited(image) as data:
            fat = damage.Fat(data)
            for n, (base, code_page) in enumerate(SHORT_NAMES):
                fat.rename(b"P%d      TXT" % n, damage.short_name(base, "TXT", code_page))
                fat.rename(b"LONG%d~1 TEX" % n, damage.short_name(base, "TEX", code_page))
            while (at := data.find(b"PLACEHOLDER", 0, 1 << 20)) >= 0:
                data[at : at + 11] = "ソニー".encode("cp932").ljust(11)
    elif fs_type == "exfat":
        images.make(image, "exfat", mib=3, options=["-c", variant, "-b", "64K"])
        fixed = pages_of(image)
        with damage.mounted(image, "exfat") as place:
            damage.fill(place, {name: data[:4096] for name, data in FILES.items()})
            for name, data in FILES.items():  # A second piece, which the table has to find.
                with open(place / name, "ab") as file:
                    file.write(data[4096:])
    elif fs_type == "ext4":
        features = "metadata_csum" if variant == "pulled" else variant
        options = ["-O", f"{features},^resize_inode", "-N", "96", "-E", "lazy_itable_init=0"]
        images.make(image, "ext4", mib=4, files=FILES, options=options)
    else:
        images.make(image, "f2fs", files=FILES)
    return _pulled(image, fs_type) if variant == "pulled" else pages_of(image), fixed


def _resealed(page):
    """With right checksums, as a faulty writer leaves them. Else nearly every fault is the same."""
    page = bytearray(page)
    for at in range(0, PAGE, 32):
        if page[at] == 0x85:
            damage.seal_exfat_entry(page, at)
    return bytes(page)


class Master:
    def __init__(self, folder, fs_type, variant):
        image = folder / "master.img"
        self.fs_type = fs_type
        self.pages, fixed = _build(image, fs_type, variant)
        self.size = image.stat().st_size
        image.unlink()
        sectors = [
            (start + at, page[at : at + 512])
            for start, page in self.pages.items()
            for at in range(0, PAGE, 512)
            if not start + at or page[at : at + 512] != fixed.get(start, b"")[at : at + 512]
        ]
        # Padding, constant tables and empty folders would otherwise take most of the damage.
        self.metadata = [
            (at, data) for at, data in sectors if data.strip(b"\0\xff") and data[:4] != MARK
        ]

        self.weights = [min(512 - data.count(0), 32) for _, data in self.metadata]

    def damaged(self, dice):
        """The pages of a card with one to three faults, which is marked dirty half the time."""
        pages = dict(self.pages)

        def put(at, data):
            start = at - at % PAGE
            page = pages[start]
            pages[start] = (page[: at - start] + data + page[at - start + len(data) :])[:PAGE]

        def pick():
            start, data = dice.choices(self.metadata, self.weights)[0]
            used = [at for at in range(0, 512, 16) if data[at : at + 16].strip(b"\0")]
            at = dice.choice(
                [at for at in used if MARK not in data[max(at - 4, 0) : at + 20]] or used
            )
            at += dice.randrange(16)
            return start + at, data[at:]

        for _ in range(dice.randint(1, 3)):
            at, data = pick()
            kind = dice.choice(("bit", "bit", "noise", "zeros", "sector", "transplant"))
            if kind == "bit":
                put(at, bytes([data[0] ^ 1 << dice.randrange(8)]))
            elif kind == "noise":
                put(at, dice.randbytes(dice.choice((1, 2, 4, 32))))
            elif kind == "zeros":
                put(at & ~1, bytes(dice.choice((2, 4, 32))))
            elif kind == "sector":
                put(at & ~511, bytes(512))
            else:  # The same field of a neighbouring record, which makes cross-links.
                sector = pages[at - at % PAGE][at % PAGE & ~511 :][:512]
                other = (at & ~3) + 32 * dice.randrange(1, 16) & 511
                put(at & ~3, sector[other : other + 4])
        if self.fs_type == "exfat" and dice.random() < 0.6:
            pages = {
                at: page if page is self.pages[at] else _resealed(page)
                for at, page in pages.items()
            }
        if self.fs_type in ("vfat", "exfat") and dice.random() < 0.5:
            boot = self.pages[0]
            at = 106 if self.fs_type == "exfat" else 37 if any(boot[22:24]) else 65
            put(at, b"\x02" if at == 106 else b"\x01")
        return pages

    def write(self, image, pages):
        with contextlib.suppress(FileNotFoundError):
            os.unlink(image)
        with open(image, "wb", buffering=0) as file:
            file.truncate(self.size)
            for at, page in pages.items():
                os.pwrite(file.fileno(), page, at)


class Deck:
    """Card number N of a seed always has the same type, variant and faults."""

    def __init__(self, folder, seed):
        self._folder, self._seed, self._masters = folder, seed, {}

    def deal(self, fs_type, number):
        dice = random.Random(f"{self._seed} {number}")
        key = fs_type, dice.choice(VARIANTS[fs_type])
        if key not in self._masters:
            self._masters[key] = Master(self._folder, *key)
        return self._masters[key], self._masters[key].damaged(dice)
