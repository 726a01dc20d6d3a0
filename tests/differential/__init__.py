"""Damaged cards go into a real daemon, and the kernel says whether their files came out whole."""
