"""What the parent does about mount_all's exit status, as Android's init does."""

import os

from vold_py.boot.plan import Phase
from vold_py.boot.properties import Properties
from vold_py.boot.results import Outcome, Report, Result
from vold_py.defaults import DEFAULT_PASSWORD
from vold_py.errors import FAILURES, describe
from vold_py.filesystems.directories import make_directory
from vold_py.kernel.paths import Root

RESULT_PROPERTY = "vold.mount_all.result"
_STATE, _TYPE, _DECRYPT = "ro.crypto.state", "ro.crypto.type", "vold.decrypt"
_BY_FILE = {_STATE: "encrypted", _TYPE: "file"}
_REACTIONS: dict[Result, tuple[dict[str, str], str]] = {
    Result.NOT_ENCRYPTED: ({_STATE: "unencrypted"}, "nonencrypted"),
    Result.MIGHT_BE_ENCRYPTED: (
        {_STATE: "encrypted", _TYPE: "block", _DECRYPT: "trigger_default_encryption"},
        "",
    ),
    Result.NEEDS_ENCRYPTION: ({_DECRYPT: "trigger_encryption"}, ""),
    Result.NEEDS_RECOVERY: ({}, "recovery"),
    Result.DEFAULT_FILE_ENCRYPTED: (_BY_FILE, "nonencrypted"),
    Result.NON_DEFAULT_FILE_ENCRYPTED: (_BY_FILE | {_DECRYPT: "trigger_restart_min_framework"}, ""),
    Result.FAIL: ({}, ""),
}


def finish(report: Report, root: Root, password: bytes = DEFAULT_PASSWORD) -> Report:
    """The parent's share of the work on disk. If it fails, so does the report."""

    def finished(outcome: Outcome) -> Outcome:
        try:
            if outcome.result == Result.DEFAULT_FILE_ENCRYPTED:
                from vold_py.protection import file_encryption, file_keys

                target = root.resolve(outcome.mount_point)
                if file_keys.load(target):  # Metadata encryption by itself has none.
                    file_encryption.install_key(target, password)
            elif outcome.result == report.result == Result.NEEDS_RECOVERY:
                _request_recovery(root)
        except FAILURES as error:
            detail = f"{outcome.detail}, but {describe(error)}"
            return outcome._replace(outcome="failed", detail=detail, result=Result.FAIL)
        return outcome

    outcomes = [finished(outcome) for outcome in report.outcomes]
    result = report.result if outcomes == report.outcomes else Result.FAIL
    return report._replace(result=result, outcomes=outcomes)


def is_final(outcome: Outcome) -> bool:
    """Whether neither the child's exit status nor `finish` can change it."""
    pending = (Result.DEFAULT_FILE_ENCRYPTED, Result.NEEDS_RECOVERY)
    return outcome.outcome != "planned" and outcome.result not in pending


def announce(result: Result, phase: Phase, properties: Properties) -> str:
    """Set the properties for a result, and return the event that it triggers, if any."""
    if phase == "early":  # As on Android, nothing follows from the early pass.
        return ""
    facts, event = _REACTIONS[result]
    # One table's encrypted /data is not undone by another table that has none.
    settled = properties.get(_STATE) == "encrypted" and result == Result.NOT_ENCRYPTED
    for name, value in facts.items():
        if not settled and (name == _DECRYPT or properties.get(name) != value):
            properties.publish(name, value)
    return event


def _request_recovery(root: Root) -> None:
    """Android would now reboot into recovery, which wipes. Here it is only written down."""
    make_directory(root, "/cache")
    os.makedirs(root.resolve("/cache/recovery"), 0o700, exist_ok=True)
    flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NONBLOCK
    with open(os.open(root.resolve("/cache/recovery/command"), flags, 0o600), "w") as file:
        file.write("--wipe_data\n--reason=wipe_data_via_recovery\n")
        file.flush()
        os.fsync(file.fileno())
