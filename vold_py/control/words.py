"""The socket's commands as people type them. `vdc` may load this, so it imports nothing."""

COMMANDS = {
    "volume list": ("[broadcast]", "list the volumes and their states"),
    "volume mount": ("VOLUME", "check and mount a card"),
    "volume unmount": ("VOLUME [force]", "unmount it; force ends the processes that hold it"),
    "volume eject": ("VOLUME [force]", "unmount every volume of its disk, and power the disk off"),
    "volume wait": ("VOLUME [STATE] [SECONDS]", "wait until it is Mounted, or in STATE"),
    "volume unlock": ("VOLUME [PASSWORD]", "open an encrypted card"),
    "volume repair": ("VOLUME [PASSWORD]", "repair it in full, which may delete damaged files"),
    "volume format": ("VOLUME [wipe] [TYPE]", "erase it, and make a filesystem such as fat32"),
    "volume partition": ("VOLUME public|private|mixed [PERCENT]", "erase a card, and adopt it"),
    "volume forget_partition": ("GUID", "delete the key of an adopted card"),
    "volume share": ("VOLUME ums", "offer an unmounted card to a USB host"),
    "volume unshare": ("VOLUME ums [force]", "take it back"),
    "volume shared": ("VOLUME ums", "say whether it is shared"),
    "volume mkdirs": ("PATH", "make a directory on a mounted card"),
    "volume rescan": ("", "look for cards now"),
    "volume debug": ("on|off", "switch the debug log"),
    "share status": ("ums", "say whether a USB host is connected"),
    "storage users": ("PATH", "list the processes that hold a mount"),
    "storage mountall": ("", "mount the partitions that are not mounted yet"),
    "fstrim dotrim": ("", "discard the free space of the partitions"),
    "fstrim dodtrim": ("", "the same"),
    "cryptfs enablecrypto": ("inplace|wipe TYPE [PASSWORD]", "encrypt the data partition"),
    "cryptfs enablefilecrypto": ("", "give a fileencryption partition its key"),
    "cryptfs checkpw": ("[PASSWORD]", "unlock the data partition"),
    "cryptfs restart": ("", "mount it once it is unlocked"),
    "cryptfs mountdefaultencrypted": ("", "do both, with the default password"),
    "cryptfs verifypw": ("[PASSWORD]", "only try a password"),
    "cryptfs changepw": ("TYPE [[OLD] NEW]", "change the password"),
    "cryptfs getpwtype": ("", "say default, password, pin or pattern"),
    "cryptfs cryptocomplete": ("", "say 0 if encrypted, 1 if not, -2 if interrupted"),
    "cryptfs getpw": ("", "give the password that was last accepted"),
    "cryptfs clearpw": ("", "forget it"),
    "cryptfs getfield": ("NAME", "read a value that is kept beside the key"),
    "cryptfs setfield": ("NAME VALUE", "store one"),
    "cryptfs encryptFstab": ("DEVICE PATH [true|false TYPE]", "set up metadata encryption"),
    "cryptfs mountFstab": ("DEVICE PATH", "mount a partition that has it"),
    "checkpoint supportsCheckpoint": ("", "exit 1 if a line has a checkpoint flag"),
    "checkpoint supportsBlockCheckpoint": ("", "the same, for checkpoint=block"),
    "checkpoint supportsFileCheckpoint": ("", "the same, for checkpoint=fs"),
    "checkpoint startCheckpoint": ("TRIES", "make the next boot's writes provisional"),
    "checkpoint markBootAttempt": ("", "use up one try"),
    "checkpoint needsCheckpoint": ("", "exit 1 if writes are to be provisional"),
    "checkpoint needsRollback": ("", "exit 1 if the tries are used up"),
    "checkpoint prepareCheckpoint": ("", "start to watch the free space"),
    "checkpoint commitChanges": ("", "keep the provisional writes"),
    "checkpoint abortChanges": ("MESSAGE RETRY", "drop them"),
    "checkpoint restoreCheckpoint": ("DEVICE", "drop those of an earlier boot, before a mount"),
    "checkpoint restoreCheckpointPart": ("DEVICE COUNT", "the same"),
    "checkpoint resetCheckpoint": ("", "forget this boot's decision"),
    "obb list": ("", "list the mounted OBB files"),
    "obb mount": ("FILE SECRET GID", "mount one; SECRET is its key in hex, or none"),
    "obb unmount": ("FILE [force]", "unmount it"),
    "obb path": ("FILE", "give its mount point"),
    "asec list": ("", "list the ASEC containers"),
    "asec create": ("ID MIB fat|ext4|none SECRET UID EXTERNAL", "make one, and mount it"),
    "asec finalize": ("ID", "make it read-only"),
    "asec mount": ("ID SECRET UID [ro|rw]", "mount it; SECRET is its key in hex, or none"),
    "asec unmount": ("ID [force]", "unmount it"),
    "asec destroy": ("ID [force]", "unmount and delete it"),
    "asec rename": ("OLD NEW", "rename it"),
    "asec resize": ("ID MIB SECRET", "grow it"),
    "asec fixperms": ("ID GID FILE", "set its files' owners and modes as Android does"),
    "asec path": ("ID", "give its mount point"),
    "asec fspath": ("ID", "give its file"),
    "getprop": ("[KEY]", "read one property, or all"),
    "setprop": ("KEY VALUE", "set one"),
    "reload": ("", "reread the tables"),
    "events": ("", "as monitor, with a line of JSON for each change of a volume"),
    "status": ("", "give the JSON of `vold-py status`"),
    "dump": ("", "list loop devices, mappings and mounts"),
}
"""Each command's arguments, and what it does."""

SYNONYMS = {"umount": "unmount"}


def canonical(words: tuple[str, ...]) -> tuple[str, ...]:
    """A request in the words that the handlers know. A volume's name is never changed."""
    match words:
        case (family, verb, *rest) if f"{family} {SYNONYMS.get(verb)}" in COMMANDS:
            return (family, SYNONYMS[verb], *rest)
        case ("volume", "format", volume, *how):
            return ("volume", "format", volume, *(word.lower() for word in how))
    return words


def is_secret(words: list[str], index: int) -> bool:
    """Whether a password or a key belongs at that place in a command."""
    if words[0] == "cryptfs":
        return words[1] != "setfield"
    name = " ".join(words[:2])
    places = [*words[:2], *COMMANDS[name][0].split()] if name in COMMANDS else []
    return index < len(places) and places[index] in ("[PASSWORD]", "SECRET")
