"""Which line gets which partition, and what a label may become. No privileges are needed."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness.properties import seeded
from vold_py.devices.probe import Identity
from vold_py.fstab import parser
from vold_py.fstab.model import AUTO
from vold_py.fstab.words import label_pattern
from vold_py.kernel.paths import Root
from vold_py.volumes import naming, selection
from vold_py.volumes.seating import Seating

labels = st.one_of(st.text(max_size=300), st.binary(max_size=300).map(os.fsdecode))


def lines(*flags, place="auto", source="/devices/*"):
    text = "".join(f"{source} {place} auto defaults voldmanaged={each}\n" for each in flags)
    table = parser.parse(os.fsencode(text))
    assert table.errors == []
    return [naming.placed(line, "/mnt") for line in table.entries]


def named(label, uuid="AB12-CD34"):
    return Identity("vfat", label, uuid, "", "filesystem")


@seeded()
@given(labels)
def test_any_label_becomes_one_visible_word_and_component(label):
    name = naming.safe_name(label)
    assert bool(name) == bool(label)
    assert name.isprintable() and len(name.encode()) <= 96
    assert not set(name) & set("/ \"'\\$`*?;&|<>(){}") and name[:1] not in (".", "-")


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("My Card", "My_Card"),
        ("../etc", "_._etc"),
        ("写真", "写真"),
        ("हिंदी", "हिंदी"),
        (os.fsdecode(b"CAF\x90"), "CAF%90"),
    ],
)
def test_a_name_keeps_what_it_can_of_its_label(label, name):
    assert naming.safe_name(label) == name


@seeded()
@given(labels.filter(bool))
def test_the_pattern_made_for_a_label_survives_a_table_and_takes_that_label(label):
    (line,) = lines(f"a:auto,fs_label={label_pattern(label)}")
    assert selection.takes(line, named(label))
    assert not selection.takes(line, named(f"{label}x"))


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        (["u:auto", "m:auto,fs_label=MUSIC"], [("u", [AUTO])]),
        (["m:auto,fs_label=music", "u:all"], [("m", [2]), ("u", [1, 3])]),
        (["m:all,fs_label=MU*", "u:all"], [("m", [2, 3]), ("u", [1])]),
        (["m:auto,fs_label=MU*", "n:auto,fs_label=MU*"], [("m", [2]), ("n", [3])]),
        (["m:1,fs_label=MUSIC", "u:all"], [("u", [1, 2, 3])]),
        (["m:all,fs_uuid=ab12-cd34", "u:all"], [("m", [1, 2, 3])]),
        (["m:auto,fs_uuid=ab12-cd34,fs_label=MUM", "u:3"], [("m", [3])]),
        (["m:auto,fs_uuid=ab12,fs_label=MUM", "n:auto,fs_label=", "o:auto,fs_uuid"], []),
        (["a:1", "u:auto", "b:1", "c:3", "a:2"], [("a", [1]), ("c", [3])]),
        (["a:0", "b:1"], [("a", [0])]),
    ],
)
def test_each_line_takes_what_earlier_lines_left(flags, wanted):
    identities = {1: named(""), 2: named("MUSIC"), 3: named("MUM")}
    shares = selection.divide(lines(*flags), [1, 2, 3], identities)
    assert [(share.line.label, share.partitions) for share in shares] == wanted


@pytest.mark.parametrize(
    ("source", "flags", "label"),
    [
        ("/devices/*/usb*", "v:all", "v-cd"),
        ("/devices/*/usb*", "v:auto,fs_label=FILM", "v"),
        ("/devices/*/sr*", "v:auto", "v"),
        ("/devices/pci/usb1", "v:auto", "v"),
    ],
)
def test_a_disc_drive_gets_a_lines_own_name_only_if_the_line_is_for_it(source, flags, label):
    line = naming.for_disc_drive(lines(flags, source=source)[0], "/devices/pci/usb1/block/sr0")
    assert (line.label, line.mount_point) == (label, f"/mnt/{label}")


def places(tmp_path, template, *labels):
    seating = Seating(Root(str(tmp_path)))
    seating.lines = [*lines("v:auto", place=template), *lines("sd:auto")]
    found = []
    for disk, label in enumerate(labels):
        identities = {0: named(label)}
        shares = selection.divide(seating.lines, [0], identities)
        found += [spec.mount_point for spec in seating.assign(str(disk), shares, identities)]
    return found


def test_a_label_never_covers_anything_or_takes_another_lines_path(tmp_path):
    for folder in ("full/file", "empty"):
        (tmp_path / "mnt" / folder).mkdir(parents=True)
    (tmp_path / "mnt/file").touch()
    (tmp_path / "mnt/link").symlink_to("empty")
    wanted = {"full": "full-2", "file": "file-2", "link": "link-2", "empty": "empty"}
    wanted |= {"secure": "_secure", "sd": "_sd", "sd-2-p3": "_sd-2-p3", "..": "_.", "": "AB12-CD34"}
    assert places(tmp_path, "/mnt/{label}", *wanted) == [f"/mnt/{n}" for n in wanted.values()]


def test_equal_labels_get_numbers_wherever_the_placeholder_stands(tmp_path):
    assert places(tmp_path, "/media/{label}", "A", "A", "A-2") == [
        f"/media/{name}" for name in ("A", "A-2", "A-2-2")
    ]
    assert places(tmp_path, "/{label}/{uuid}/x", "A", "A", "mnt") == [
        f"/{name}/AB12-CD34/x" for name in ("A", "A-2", "_mnt")
    ]
