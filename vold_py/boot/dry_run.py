"""A plan in words. It needs no privileges, and opens no device."""

from collections.abc import Mapping

from vold_py.boot import system_as_root
from vold_py.boot.plan import Phase, Step, has_device, idle_flags, make_plan, must_verify
from vold_py.boot.properties import table_facts
from vold_py.boot.results import Outcome, Report, overall
from vold_py.boot.settings import BootSettings
from vold_py.boot.system_as_root import SYSTEM, SystemAsRoot
from vold_py.errors import UsageError
from vold_py.filesystems import options
from vold_py.fstab.model import Entry, Table
from vold_py.fstab.words import flag_words
from vold_py.images.sources import MissingError, Sources, slot_suffix

_ACTIONS = {
    "wait": "wait for it",
    "formattable": "format it if blank",
    "check": "check it",
    "resize": "grow it",
}


def describe_plan(
    table: Table, phase: Phase, settings: BootSettings, properties: Mapping[str, str]
) -> Report:
    sources = Sources(settings.images, properties, unpack=False)
    with sources:
        as_root = system_as_root.guess(settings, sources, table)
    system = SystemAsRoot(table, bool(as_root))
    plan = make_plan(system.table, settings, properties, phase)

    def planned(step: Step, entry: Entry) -> Outcome:
        chosen = options.for_line(entry)
        warnings = [*idle_flags(entry), *chosen.warnings]
        source = entry.source
        try:
            suffix = slot_suffix(entry, properties)
            source += suffix
            if has_device(entry) and "=" not in source:
                source = sources.path_of(entry.source, suffix)
        except UsageError as error:
            warnings.append(f"it would fail: {error}")
        except MissingError as error:
            warnings += [] if entry.has("logical") else [f"not there now: {error}"]
        actions = [f"after {plan.steps[other].place}" for other in step.parents[-1:]]
        if entry is not step.lines[0]:
            actions.append(f"if line {step.lines[0].line} fails")
        if as_root is None and entry.place == SYSTEM and has_device(entry):
            warnings.append("it becomes the root if its image turns out to be the phone's root")
        actions += [words for flag, words in _ACTIONS.items() if entry.has(flag)]
        if must_verify(entry, properties):
            actions.append("verify it")
        words = ",".join([*flag_words(chosen.flags), *chosen.words]) or "defaults"
        return Outcome.of(
            entry, "planned", ", ".join([*actions, f"mount {source} ({words})"]), warnings
        )

    outcomes = plan.decided + [planned(step, line) for step in plan.steps for line in step.lines]
    outcomes = sorted(system.restored(outcomes), key=lambda each: each.line)
    return Report(overall(outcomes), outcomes, table.warnings, table_facts(table.entries))
