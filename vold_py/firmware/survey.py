"""Finding a download's table, stage by stage, and saying how it was found."""

from collections.abc import Callable, Mapping, Sequence

from vold_py.errors import describe
from vold_py.firmware import first_stage, tables
from vold_py.firmware.entries import Line, MountEntry
from vold_py.firmware.first_stage import File, may_mount
from vold_py.firmware.tree import Tree
from vold_py.fstab import parser
from vold_py.fstab.model import Table
from vold_py.images.download import Download

Look = Callable[[Sequence[Line]], Tree]
"""Mounts these lines out of sight, to read what they hold."""

_WITH_TABLES = ("/", "/system", "/vendor", "/odm")
_MAX_TABLES = 64


class Survey:
    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.tables: list[str] = []
        self.unreadable: list[MountEntry] = []
        """The lines that have an error."""
        self.verity_key: bytes | None = None
        self.warnings: list[str] = []
        self.errors: list[str] = []


def of_given(table: Table, download: Download, slot: str) -> Survey:
    survey = Survey()
    survey.lines, survey.tables = tables.lines_of(table), [table.file]
    survey.unreadable = _unreadable(table, counted=True)
    survey.warnings = [f"{each.place}: {each.message}" for each in table.warnings]
    if any(entry.has("verify") or entry.has("verifyatboot") for entry in table.entries):
        key = first_stage.read(download, slot).files.get("/verity_key")
        survey.verity_key = key.content if key else None
    return survey


def of_download(
    download: Download, slot: str, properties: Mapping[str, str], look: Look | None
) -> Survey:
    early = first_stage.read(download, slot)
    survey = Survey()
    survey.warnings, survey.errors = early.warnings, early.errors
    names = tables.hardware_names(properties, early.settings)
    board = early.tree_table and parser.parse(early.tree_table.content, early.tree_table.origin)
    first = tables.by_name(early.files, names) or tables.by_guess(early.files)
    files = {}
    if look:
        lines = tables.merge(board, first and first.table, None)
        files = _files_in(look(_holding_tables(lines)), survey.warnings)
    else:
        survey.warnings.append("vendor and system may hold a table too, which only root can read")
    first, later = tables.both_stages(first, files, names)
    key = early.files.get("/verity_key") or files.get("/verity_key")
    survey.verity_key = key.content if key else None

    for table in filter(None, (board, first and first.table, later and later.table)):
        survey.tables.append(table.file)
        survey.unreadable += _unreadable(table, counted=False)
    guesses = (choice for choice in (first, later) if choice and choice.guessed)
    survey.warnings += [_guess(choice, names) for choice in guesses if choice.others or names]
    survey.lines = tables.merge(board, first and first.table, later and later.table)
    if any(tables.is_partition(line.entry) for line in survey.lines):
        in_vendor = later is not None and later.table.file.startswith("/vendor/")
        completed = tables.completed(survey.lines, needs_vendor=in_vendor)
        added = completed[: len(completed) - len(survey.lines)]
        survey.lines[:0] = [line for line in added if download.find(line.entry.source, slot)]
    else:
        survey.lines = _usual_lines(download, slot)
    if any(line.table == tables.USUAL for line in survey.lines):
        survey.tables.append(tables.USUAL)
    return survey


def _holding_tables(lines: list[Line]) -> list[Line]:
    lines = [
        line
        for line in tables.completed(lines, needs_vendor=True)
        if tables.is_partition(line.entry) and line.entry.place in _WITH_TABLES
    ]
    if all(line.entry.place != "/odm" for line in lines):
        lines.append(tables.usual_line("odm"))
    return lines


def _files_in(tree: Tree, warnings: list[str]) -> dict[str, File]:
    files = {}
    for folder in tables.FOLDERS:
        try:
            names = [
                name for name in tree.names_in(folder) if name.startswith(("fstab.", "verity"))
            ]
            for path in (f"{folder}/{name}" for name in names[:_MAX_TABLES]):
                if (content := tree.read(path)) is not None:
                    files[path] = File(path, content)
        except OSError as error:
            reason = error.strerror or describe(error)
            warnings.append(f"no table was read from {folder or '/'}: {reason}")
    return files


def _usual_lines(download: Download, slot: str) -> list[Line]:
    lines = [tables.usual_line(name) for name in tables.BUILT if download.find(name, slot)]
    if not lines:  # It is no phone's, or it is one image under a name of its own.
        found = (name for name, each in download.partitions.items() if may_mount(each))
        return [tables.usual_line(name, tables.OPTIONAL.get(name, "")) for name in found]
    return lines + [
        tables.usual_line(name, place)
        for name, place in tables.OPTIONAL.items()
        if may_mount(download.find(name, slot))
    ]


def _unreadable(table: Table, *, counted: bool) -> list[MountEntry]:
    """A user can mend a table that they gave, but not one in a download."""
    if counted:
        return [
            MountEntry(table.file, e.line, "", "", "", "failed", e.message) for e in table.errors
        ]
    detail = "it cannot be read"
    return [
        MountEntry(table.file, e.line, "", "", "", "skipped", detail, (e.message,))
        for e in table.errors
    ]


def _guess(choice: tables.Choice, names: list[str]) -> str:
    why = "the download does not name its hardware"
    if names:
        why = f"there is no {' or '.join(f'fstab.{name}' for name in names)}"
    if not choice.others:
        return f"{why}, so {choice.table.file} was taken"
    others = ", ".join(f"fstab.{name}" for name in choice.others)
    return (
        f"{why}, so {choice.table.file} was taken, and not {others}; "
        "--prop ro.hardware=NAME takes fstab.NAME"
    )
