"""Android's containers for apps, OBB and ASEC: filesystems in files, plain or under Twofish."""
