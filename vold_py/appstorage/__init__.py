"""Android's containers for apps, OBB and ASEC: filesystems in files, plain or under Twofish."""

OBB_MOUNTS = "/mnt/obb"
ASEC_MOUNTS = "/mnt/asec"
