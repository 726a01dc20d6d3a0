"""cryptsetup, made quick enough for the guest, and a kill at the worst moment for a mapping."""


def cheapen(box):
    """Emulation makes key derivation and large steps slow. The words as given go to `argv`."""
    script = f"""echo "$@" >>{box.path}/argv; env >>{box.path}/argv
    for word; do
        shift
        case $word in
            --pbkdf-memory=*) word=--pbkdf-memory=64;;
            --iter-time=*) word=--pbkdf-force-iterations=4;;
            --hotzone-size=*) word=--hotzone-size=512K;;
        esac
        set -- "$@" "$word"
    done
    exec $real "$@" """
    box.shim("cryptsetup", script)


def killed_with_a_new_mapping(box):
    """An environment in which, once `fuse` exists, a mapping's maker dies before it holds it."""
    return box.fault(f"""
import os, signal
from vold_py.devices import mapper

first, held = os.getpid(), mapper.held

def fused(name):
    if os.path.exists("{box.path}/fuse"):
        for pid in (first, os.getpid()):
            os.kill(pid, signal.SIGKILL)
    return held(name)

mapper.held = fused
""")
