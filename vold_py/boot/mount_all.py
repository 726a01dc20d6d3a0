"""The forked child's work: plan a table, carry the plan out, and tell the parent as it goes."""

from collections.abc import Mapping, Sequence

from vold_py.boot import system_as_root
from vold_py.boot.context import Run
from vold_py.boot.messages import Teller
from vold_py.boot.plan import Phase, make_plan
from vold_py.boot.properties import table_facts
from vold_py.boot.results import Outcome, Result, overall
from vold_py.boot.settings import BootSettings
from vold_py.boot.steps import execute
from vold_py.boot.system_as_root import SystemAsRoot
from vold_py.fstab.model import Entry, Table


def mount_all(
    tell: Teller,
    table: Table,
    phase: Phase,
    settings: BootSettings,
    properties: Mapping[str, str],
    others: Sequence[Entry] = (),
    unlocked: str = "",
) -> Result:
    """`others` are the lines of any other tables in use."""
    lines = [*table.entries, *others]
    run = Run(settings, properties, tell.progress, lines, unlocked)

    def carry_out(as_root: bool) -> list[Outcome]:
        system = SystemAsRoot(table, as_root)
        plan = make_plan(system.table, settings, properties, phase)
        outcomes = system.restored(plan.decided)
        pending = [Outcome.of(e, "planned", "") for step in plan.steps for e in step.lines]
        tell.plan(outcomes + system.restored(pending), table.warnings, table_facts(table.entries))

        def report(ended: list[Outcome]) -> None:
            ended = system.restored(ended)
            outcomes.extend(ended)
            tell.ended(ended)

        run.system_is_root, run.places = as_root, system.places
        execute(run, plan.steps, report)
        again = not as_root and system_as_root.undo_if_root(run, table, plan.steps, outcomes)
        return carry_out(as_root=True) if again else outcomes

    with run.sources:
        return overall(carry_out(system_as_root.foresee(run, table, phase)))
