"""The part of Android init's language that concerns storage. Not an init: it runs no services."""
