"""Media as other tools make them: installer images, discs, and disks with odd tables."""

from tests.harness import images
from tests.harness.machine import patch, run

_HYBRIDS = {
    "debian": "-isohybrid-mbr {mbr} -b isolinux.bin -no-emul-boot -boot-load-size 4 "
    "-eltorito-alt-boot -e efi.img -no-emul-boot -isohybrid-gpt-basdat",
    "ubuntu": "-partition_offset 16 -append_partition 2 0xef {efi} -appended_part_as_gpt",
    "grub": "--protective-msdos-label --efi-boot efi.img -efi-boot-part --efi-boot-image",
    "appended": "-append_partition 2 0x0c {efi}",
}
HYBRIDS = tuple(_HYBRIDS)


def iso(path, *options, label="DISC"):
    """It holds README, and the files that a boot loader needs."""
    tree = path.with_suffix(".tree")
    tree.mkdir()
    (tree / "README").write_text("read me")
    patch(images.blank(tree / "isolinux.bin", 1 / 512), 64, b"\xfb\xc0\x78\x70")
    images.make(tree / "efi.img", "vfat", mib=2, files={"BOOT.EFI": "loader"})
    patch(images.blank(tree / "mbr", 432 / images.MIB), 0, b"\x33\xed")
    words = [word.format(mbr=tree / "mbr", efi=tree / "efi.img") for word in options]
    run("xorriso", "-as", "mkisofs", "-r", "-V", label, "-o", path, *words, tree)
    return path


def hfsplus(path):
    """Cut out of a disc for Macs, since Debian has no mkfs for it. Its last block is a header."""
    disc = iso(path.with_suffix(".iso"), "-hfsplus").read_bytes()
    path.write_bytes(disc[disc.index(b"H+\0\4") - 1024 : disc.rindex(b"H+\0\4") + 1024])
    return path


def on_a_stick(path, mib=16):
    with open(path, "r+b") as file:
        file.truncate(mib * images.MIB)
    return path


def hybrid_iso(path, kind):
    return on_a_stick(iso(path, *_HYBRIDS[kind].split()))


def place(path, content, mib):
    run("dd", f"if={content}", f"of={path}", "bs=1M", f"seek={mib}", "conv=notrunc,sparse")
    return path


def with_gpt_flags(path, flags):
    """`flags` maps a partition's number to its attribute bits."""
    for number, bits in flags.items():
        run("sfdisk", "-q", "--part-attrs", path, number, ",".join(f"GUID:{n}" for n in bits))
    return path


def from_a_4k_enclosure(path, scheme, content):
    """A table that counts in 4096-byte sectors, with `content` in its partition at 1 MiB."""
    steps = {"gpt": "g\nn\n1\n256\n+8M\nw\n", "dos": "o\nn\np\n1\n256\n+8M\nw\n"}[scheme]
    run("fdisk", "-b", "4096", images.blank(path, 16), input=steps)
    return place(path, content, 1)
