"""A real daemon in a sandbox, and raw connections to its socket."""

import contextlib
import itertools
import json
import signal
import socket
import subprocess

import psutil

from tests.harness.machine import PATIENCE, VDC, VOLD_PY, patiently, run, wait_until
from vold_py.control.client import Client

_runs = itertools.count()


class _PatientClient(Client):
    def receive(self):
        return patiently(super().receive)


class Wire:
    """A connection that sends and reads exactly the bytes that a test says."""

    def __init__(self, path, terminator=b"\0"):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(str(path))
        self.socket.settimeout(PATIENCE)
        self.terminator = terminator
        self.heard = []
        self._buffer = b""

    def send(self, data):
        self.socket.sendall(data)

    def read(self):
        while self.terminator not in self._buffer:
            data = patiently(lambda: self.socket.recv(65536))
            assert data, f"the daemon hung up after {self.heard}"
            self._buffer += data
        message, _, self._buffer = self._buffer.partition(self.terminator)
        self.heard.append(message.decode())
        return self.heard[-1]

    def until(self, wanted):
        """The messages up to and including the first that passes a test, or holds a text."""
        test = wanted if callable(wanted) else lambda message: wanted in message
        messages = [self.read()]
        while not test(messages[-1]):
            messages.append(self.read())
        return messages

    def ask(self, request):
        self.send(request.encode() + self.terminator)
        return self.until(lambda message: message[0] in "2345")

    def so_far(self):
        """Every broadcast that was sent before now, and has not been read."""
        return [message for message in self.ask("getprop -") if message.startswith("6")]


def codes(messages):
    """Each message's code, and for a change of state the two states: ['1>3', '613', ...]."""
    return [
        f"{words[7]}>{words[10]}" if words[0] == "605" else words[0]
        for words in (message.split(" ") for message in messages)
    ]


class Daemon:
    def __init__(self, box, table=None, *options, wrapper=(), wait=True, env=None, **popen):
        self.box = box
        self.socket = box.path / "vold.sock"
        self._log = box.path / f"daemon{next(_runs)}.log"
        argv = [*wrapper, VOLD_PY, "daemon", "--root", box.root, "--socket", self.socket]
        argv += ["--fstab", box.table(table)] if table else []
        with open(self._log, "w") as log:
            self.process = subprocess.Popen(
                [str(word) for word in (*argv, "--wait-timeout=0", *options)],
                stderr=log,
                env=box.env | (env or {}),
                **popen,
            )
        box.callback(self._finish)
        if wait:
            wait_until(self._is_ready, "the daemon to start")

    def _is_ready(self):
        assert self.process.poll() is None, self.log_text
        return '"event": "ready"' in self.log_text

    def _wait(self):
        return patiently(lambda: self.process.wait(PATIENCE))

    def _finish(self):
        self.process.terminate()
        try:
            self._wait()
        finally:
            self.process.kill()
            print(self.log_text)
        text = self.log_text
        for sign in ("Traceback", "internal_error"):
            assert sign not in text, text[max(text.find(sign) - 2000, 0) :][:6000]

    @property
    def log_text(self):
        return self._log.read_text()

    def logged(self, event):
        lines = (line for line in self.log_text.split("\n")[:-1] if line.startswith("{"))
        return [record for record in map(json.loads, lines) if record["event"] == event]

    def wait_for_log(self, event):
        return wait_until(lambda: self.logged(event), f"{event} in the log")

    def boot_child(self):
        """The forked mount_all, once it waits: by then any other child runs another program."""

        def found():
            with contextlib.suppress(psutil.NoSuchProcess):
                parent = psutil.Process(self.process.pid)
                waiting = [c for c in parent.children() if c.status() == psutil.STATUS_SLEEPING]
                return [child for child in waiting if child.cmdline() == parent.cmdline()]

        return wait_until(found, "the mount_all child")[0]

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self._wait()

    def kill(self):
        self.stop(signal.SIGKILL)

    @contextlib.contextmanager
    def paused(self):
        """Whatever happens inside, the daemon finds it all done at its next look."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def wire(self, terminator=b"\0"):
        wire = Wire(self.socket, terminator)
        self.box.callback(wire.socket.close)
        return wire

    def monitor(self):
        wire = self.wire()
        wire.so_far()
        return wire

    def ask(self, *words):
        """The final reply's code and text."""
        with contextlib.closing(_PatientClient(str(self.socket), timeout=PATIENCE)) as client:
            return client.ask(*map(str, words))

    def ok(self, *words):
        code, text = self.ask(*words)
        assert code // 100 == 2, (words, code, text)
        return text

    def vdc(self, *words, **options):
        return run(VDC, "--socket", self.socket, *words, check=False, **options)

    def status(self):
        return json.loads(self.ok("status"))

    @property
    def properties(self):
        return self.status()["properties"]

    def volume(self, label="sd"):
        return next((each for each in self.status()["volumes"] if each["label"] == label), {})

    def wait_for(self, state, label="sd"):
        def reached():
            volume = self.volume(label)
            return volume.get("state") == state and volume

        return wait_until(reached, f"{label} to be {state}")

    def wait_for_error(self, label="sd"):
        def failed():
            volume = self.volume(label)
            return volume.get("state") == "Idle" and volume["error"]

        return wait_until(failed, f"{label} to fail")

    def settle(self):
        """Return once every uevent that has been sent is acted on, and no volume is at work."""
        self.ok("volume", "rescan")

        def rests():
            states = {each["state"] for each in self.status()["volumes"]}
            return states <= {"NoMedia", "Idle", "Mounted"}

        # A card whose partitions changed during its check is Idle for a moment, before the next.
        wait_until(lambda: rests() and rests())
