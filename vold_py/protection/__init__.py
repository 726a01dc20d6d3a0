"""Verity, AVB and encryption. It takes spans and keys, and knows nothing of a mount_all."""
