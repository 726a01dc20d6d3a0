import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness.machine import corpus
from tests.harness.properties import seeded
from vold_py.fstab import parser
from vold_py.fstab.words import BARE_FLAGS, FS_MGR_FLAGS, MOUNT_FLAGS

GOOD = "/dev/block/by-name/cache /cache ext4 noatime,discard wait,check\n"

MEDIATEK = """\
/dev/bootimg /boot emmc defaults 0 0
/emmc@android /system ext4 ro 0 0
/dev/block/mmcblk1p1 /sdcard vfat defaults 0
"""


def parse(text):
    return parser.parse(text.encode())


def one(line):
    (entry,) = parse(line).entries
    return entry


@pytest.mark.parametrize("expected", corpus("fstab/*.expected.json"))
def test_a_real_table_parses_as_androids_own_parser_has_it(expected):
    table = parser.load(str(expected).replace(".expected.json", ".fstab"))
    wanted = json.loads(expected.read_text())
    assert [{key: getattr(entry, key) for key in wanted[0]} for entry in table.entries] == wanted
    assert table.errors == []


@pytest.mark.parametrize("path", corpus("vold-fstab/*.fstab"))
def test_a_real_legacy_table_gives_its_volumes(path):
    lines = [line.split() for line in path.read_text().splitlines() if line.startswith("dev_mount")]
    table = parser.load(str(path))
    assert [[e.label, e.mount_point] for e in table.volumes] == [line[1:3] for line in lines]
    assert table.errors == []


def test_flags_are_matched_whole_and_other_words_go_to_the_filesystem():
    entry = one("a /b ext4 rootcontext=x,nosuid,rw,,barrier=1,nosuid checkpoint=fs")
    assert (entry.flags, entry.fs_options) == (2, "rootcontext=x,barrier=1")
    assert entry.fs_mgr_flags == {"checkpoint": "fs"}


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("length=-16384", -16384),
        ("length=0x1000", 4096),
        ("swapprio=010", 8),
        ("reservedsize=128M", 128 << 20),
        ("zramsize=2684354560", 2684354560),
        ("zramsize=75%", "75%"),
        ("verify", True),
        ("avb=vbmeta_system", "vbmeta_system"),
    ],
)
def test_values_are_typed(flag, value):
    assert one(f"a /b ext4 ro {flag},").fs_mgr_flags == {flag.partition("=")[0]: value}


def test_cpp_markers_comments_and_trailing_commas_are_harmless():
    table = parse(f'# 1 "fstab.in"\n\n  # note\n{GOOD.strip()},  # why\n')
    assert [entry.line for entry in table.entries] == [4]
    assert table.diagnostics == ()


def test_a_bad_line_is_reported_and_the_others_still_parse():
    table = parser.parse(f"{GOOD}/dev/x /x\n{GOOD}".encode(), "fstab.phone")
    assert [entry.line for entry in table.entries] == [1, 3]
    assert str(table.errors[0]).startswith("fstab.phone:2: error: expected 5 fields, found 2")


@pytest.mark.parametrize(
    ("line", "severity", "words"),
    [
        ("a /b ext4 ro wait,formatable", "warning", "did you mean 'formattable'?"),
        ("a /b ext4 noatmie wait", "warning", "did you mean 'noatime'?"),
        ("a /b etx4 ro wait", "warning", "did you mean 'ext4'?"),
        ("a /b ext4 noatime nosuid wait", "warning", "shifted columns"),
        ("a /b ext4 wait,check defaults", "warning", "belongs in the fifth field"),
        ("a /b @fs_type@ ro wait", "warning", "unexpanded template @fs_type@"),
        ("a /b ext4 ro ${flags}", "warning", "unexpanded template ${flags}"),
        ("a /b ext4 ro length=big", "warning", "whole number"),
        (
            "a /b ext4 ro wait\nc /d ext4 ro wait\na /b f2fs ro wait",
            "warning",
            "split alternatives",
        ),
        ("/devices/x auto auto defaults voldmanaged=sd", "warning", "no volume is made"),
        ("/devices/x auto auto defaults voldmanaged=../etc:auto", "error", "label"),
        ("/devices/x / auto defaults voldmanaged=sd:auto", "error", "cannot be mounted on /"),
        ("/devices/x auto auto defaults voldmanged=sd:auto", "error", "needs a voldmanaged"),
        ("/system ext4 /dev/block/mmcblk0p9", "error", "recovery-v1"),
        ('/sd vfat /dev/a /dev/b flags=display="My card";removable', "error", "TWRP"),
        ("UUID=1234 / ext4 errors=remount-ro 0 1", "error", "Linux /etc/fstab"),
        (f"{MEDIATEK}UUID=1234 / ext4 errors=remount-ro 0 1", "error", "Linux /etc/fstab"),
        ("tmpfs /tmp tmpfs defaults 0 0\n/dev/block/8:1 /a ext4 rw 0 2", "error", "Linux /etc"),
        ("/devices/x /m/{name} auto defaults voldmanaged=sd:auto", "warning", "{name} in the"),
        ('/devices/x auto auto defaults voldmanaged=sd:auto,fs_label="A"', "warning", "quotes"),
        (
            "/devices/* auto auto defaults voldmanaged=usb:all\n"
            "/devices/*/usb* auto auto defaults voldmanaged=a:auto,fs_label=A",
            "warning",
            "move this above it",
        ),
        ("dev_mount sd /mnt/sd 0 /devices/x", "error", "legacy vold.fstab"),
        ("# nothing\n", "error", "no entries"),
        (GOOD * 1001, "error", "limit of 1000"),
        ("#" * (2 << 20), "error", "limit of 1 MiB"),
        ("a" * 5000 + " /b ext4 ro wait", "error", "limit of 4096"),
    ],
    ids=lambda value: value[:40],
)
def test_the_linter_names_the_mistake(line, severity, words):
    assert [d for d in parse(line).diagnostics if d.severity == severity and words in d.message]


def test_an_android_table_may_end_its_lines_in_linuxs_numbers():
    table = parse(MEDIATEK)
    assert [(e.mount_point, e.fs_mgr_flags) for e in table.entries] == [
        (place, {}) for place in ("/boot", "/system", "/sdcard")
    ]
    assert [(d.severity, "dump and pass" in d.message) for d in table.diagnostics] == [
        ("warning", True)
    ] * 3


def test_a_value_on_a_bare_flag_does_not_set_it():
    assert not one("a /b ext4 rw formattable=no").has("formattable")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (GOOD.encode("utf-8-sig"), "byte-order mark"),
        (GOOD.encode("utf-16"), "UTF-16"),
        (GOOD.encode("utf-16-be"), "UTF-16"),
        (GOOD.encode("utf-32"), "UTF-32"),
        (GOOD.replace("\n", "\r\n").encode(), "CRLF"),
        (GOOD.replace("\n", "\r").encode(), "CR line"),
        (GOOD.replace(" ", "\xa0").encode(), "no-break space"),
        (GOOD.replace(" ", "\xa0").encode("latin-1"), "no-break space"),
        (f"\x1b[32m{GOOD}\x1b[0m".encode(), "colour codes"),
        (GOOD.replace("wait", "wa\u200bit").encode(), "invisible"),
    ],
)
def test_an_editors_quirk_gives_the_clean_result_and_is_named(data, cause):
    table = parser.parse(data)
    assert table.entries == parse(GOOD).entries
    assert [cause in found.message for found in table.diagnostics] == [True]


def test_a_comment_may_be_in_any_encoding():
    table = parser.parse(GOOD.encode() + "# 命令行 é\n".encode("gbk"))
    assert (len(table.entries), table.diagnostics) == (1, ())


@pytest.mark.parametrize("path", ["/dev/zero", "/", "/no/such/file", "/bin/sh"])
def test_what_is_no_table_is_refused(path):
    assert [error.line for error in parser.load(path).errors] == [0]


def test_a_legacy_line_matches_any_of_its_paths():
    entry = one("dev_mount sd /mnt/sd 2 /devices/a /devices/b nonremovable")
    assert (entry.partnum, entry.has("nonremovable")) == (2, True)
    assert [entry.matches(f"/devices/{name}/x") for name in "abc"] == [True, True, False]


@pytest.mark.parametrize(
    ("pattern", "matches"),
    [("/d/loop1", [True, False]), ("/d/loop1*", [True, True]), ("/d/", [True, True])],
)
def test_a_pattern_is_a_glob_or_whole_components(pattern, matches):
    entry = one(f"{pattern} auto auto defaults voldmanaged=sd:auto")
    assert [entry.matches("/d/loop1"), entry.matches("/d/loop10")] == matches


names = st.text("abcxyz019_", min_size=1, max_size=8)
lines = st.tuples(
    names.map("/dev/{}".format),
    names.map("/{}".format),
    st.lists(st.sampled_from([*MOUNT_FLAGS, "discard", "data=ordered"]), min_size=1),
    st.lists(st.sampled_from(sorted(BARE_FLAGS)), min_size=1),
)


@seeded()
@given(
    st.lists(lines, min_size=1), st.sampled_from([" ", "\t", "  \t"]), st.sampled_from(["", ","])
)
def test_any_well_formed_table_parses_to_what_was_written(rows, gap, comma):
    text = "".join(
        gap.join([source, place, "ext4", ",".join(options), ",".join(flags) + comma]) + "\n"
        for source, place, options, flags in rows
    )
    for entry, (source, place, options, flags) in zip(parse(text).entries, rows, strict=True):
        assert (entry.source, entry.mount_point) == (source, place)
        assert set(entry.fs_mgr_flags) == set(flags)
        assert entry.options == [word for word in options if word not in MOUNT_FLAGS]
        assert all(
            bool(entry.flags & bit) == (w in options) for w, bit in MOUNT_FLAGS.items() if bit
        )


pieces = [
    *sorted(FS_MGR_FLAGS),
    *" \t,=:#/%$@\xa0",
    "dev_mount",
    "auto",
    "ext4",
    "-1",
    "0x",
    "08",
    "٣",
]


@seeded(500)
@given(st.lists(st.sampled_from(pieces), max_size=30).map("".join))
def test_no_line_can_harm_the_one_after_it(noise):
    table = parse(f"{noise}\na /b ext4 ro {noise.strip() or 'wait'}\n{GOOD}")
    assert table.entries[-1] == one(GOOD)._replace(line=3)


@seeded()
@given(st.binary(max_size=300))
def test_any_bytes_give_an_entry_or_a_diagnostic(data):
    table = parser.parse(data)
    assert table.entries or table.diagnostics
