"""An adopted card can be unmounted before the following of its writes has begun."""

import asyncio
import os
import threading
from types import SimpleNamespace

from vold_py.volumes import writeback


def test_a_stop_during_the_start_leaves_no_thread_on_a_closed_listener(monkeypatch):
    news = os.eventfd(1)
    stopping, closed = threading.Event(), threading.Event()
    steps = []

    def follow():
        stopping.wait()
        steps.append("followed")

    def close():
        steps.append("closed")
        closed.set()

    listener = SimpleNamespace(descriptors=[news], close=close)
    follower = SimpleNamespace(listener=listener, stopping=stopping, follow=follow)
    monkeypatch.setattr(writeback, "_follower_of", lambda *_: follower)

    async def start_and_stop():
        following = writeback.Writeback()
        following.start(SimpleNamespace(spec=SimpleNamespace(label="sd"), target=""), "ext4")
        await following.stop()
        await asyncio.to_thread(closed.wait)

    try:
        asyncio.run(start_and_stop())
        assert steps == ["followed", "closed"]
    finally:
        stopping.set()
        os.close(news)
