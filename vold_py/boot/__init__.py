"""What Android's init does about storage: mount_all, swap, properties and rc files."""
