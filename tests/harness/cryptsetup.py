"""cryptsetup, made quick enough for the guest."""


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
