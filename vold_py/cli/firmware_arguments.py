"""The options of `open`, `close`, `inspect` and `extract`."""

import argparse

from vold_py.cli import options


def _add_source(parser: argparse.ArgumentParser) -> None:
    text = "a download as it came, a file or a folder"
    parser.add_argument("source", metavar="SOURCE", type=options.path, help=text)


def add_open(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_source(parser)
    add("root", metavar="ROOT", type=options.path, help="a new or empty directory for the tree")
    add("--fstab", metavar="FILE", type=options.path, help="this table, not the download's own")
    options.add_prop(parser)
    add("--writable", action="store_true", help="allow writes, which `close` throws away")
    add(
        "--verify",
        choices=("auto", "always", "never"),
        default="auto",
        help="use verity where the table asks; auto does where it can (default: auto)",
    )
    add("--dry-run", action="store_true", help="print the plan; needs no privileges")
    options.add_json(parser)


def add_close(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("root", metavar="ROOT", type=options.path, help="as it was given to `open`")


def add_inspect(parser: argparse.ArgumentParser) -> None:
    _add_source(parser)
    options.add_json(parser)


def add_extract(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_source(parser)
    add("folder", metavar="DIR", type=options.path, help="where to write NAME.img")
    add("names", metavar="NAME", nargs="*", default=[], help="a partition (default: all)")
