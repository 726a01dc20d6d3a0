"""Write the man pages and the shells' completion into a folder: `python init/generate.py DIR`."""

import argparse
import sys
from pathlib import Path

import shtab
from argparse_manpage.manpage import Manpage

from vold_py import __version__
from vold_py.cli import arguments, vdc_help
from vold_py.cli.help import sample_note

SAMPLES = "/usr/share/vold-py/etc"
FILES = ("FILE", "FSTAB", "PATH", "PROGRAM", "SOURCE")
FOLDERS = ("DIR", "ROOT")
VOLUMES = {"bash": "_vdc_volumes", "zsh": "_vdc_volumes"}
LIST_VOLUMES = "vdc volume list 2>/dev/null | awk '$1 == 110 { print $3 }'"
PREAMBLE = {
    "bash": f'_vdc_volumes() {{ compgen -W "$({LIST_VOLUMES})" -- "$1"; }}',
    "zsh": f"_vdc_volumes() {{ compadd -- $({LIST_VOLUMES}); }}",
}
SEE_ALSO = """\
.BR vold\\-py (8),
.BR vdc (8)
.PP
The whole manual is in /usr/share/doc/vold\\-py."""


def add_words(parser, usage):
    """One positional for each word of a usage, of which those in lower case are literal."""
    for index, word in enumerate(usage.split()):
        bare = word.strip("[]")
        choices = bare.split("|") if bare.islower() else None
        optional = "?" if bare != word else None
        parser.add_argument(f"word{index}", metavar=bare, choices=choices, nargs=optional)


def vdc_parser():
    """vdc is too quick to load argparse, so its parser exists only here."""
    parser = argparse.ArgumentParser(prog="vdc", description=vdc_help.SUMMARY)
    for option, text in vdc_help.OPTIONS:
        name, _, value = option.partition(" ")
        how = {"metavar": value} if value else {"action": "store_true"}
        parser.add_argument(name, help=text, **how)
    commands, families = parser.add_subparsers(metavar="WORD"), {}
    for name, (usage, summary) in vdc_help.ALL_COMMANDS.items():
        family, _, verb = name.partition(" ")
        if verb and family not in families:
            group = commands.add_parser(family, help=f"the {family} commands", add_help=False)
            families[family] = group.add_subparsers(metavar="WORD")
        among = families[family] if verb else commands
        add_words(among.add_parser(verb or family, help=summary, add_help=False), usage)
    return parser


def mark_paths(parser):
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for command in action.choices.values():
                mark_paths(command)
        elif action.metavar in FILES:
            action.complete = shtab.FILE
        elif action.metavar in FOLDERS:
            action.complete = shtab.DIRECTORY
        elif action.metavar == "VOLUME":
            action.complete = VOLUMES


def roff(text):
    return text.replace("\\", "\\e").replace("-", "\\-")


def man_page(parser, name, summary, **sections):
    examples, parser.epilog = parser.epilog.partition("\n")[2], None
    page = Manpage(parser, format="single-commands-section")
    page.prog, page.description = name, summary
    page.section, page.source, page.manual = 8, f"vold-py {__version__}", "System administration"
    sections["examples"] = (
        f".nf\n{roff(examples)}\n.fi\n.PP\n{roff(sample_note(examples, SAMPLES))}"
    )
    for heading, content in (sections | {"see also": SEE_ALSO}).items():
        page.add_section(heading, "=", content.removesuffix("\n.PP\n"))
    return str(page)


def vdc_page():
    """A list of commands reads better than the library's section for each of them."""
    parser = vdc_parser()
    parser._remove_action(parser._subparsers._group_actions.pop())
    parser.usage, parser.epilog = vdc_help.USAGE.removeprefix("usage: "), vdc_help.EXAMPLES
    commands = "\n".join(
        f".TP\n\\fB{roff(name)}\\fR {roff(usage)}\n{roff(summary)}"
        for name, (usage, summary) in vdc_help.ALL_COMMANDS.items()
    )
    notes = roff(vdc_help.NOTES).replace("\n", "\n.PP\n")
    return man_page(parser, "vdc", "control the vold-py daemon", commands=commands, notes=notes)


def files():
    for parser in (arguments.build()[0], vdc_parser()):
        mark_paths(parser)
        preamble = PREAMBLE if parser.prog == "vdc" else ""
        yield f"bash/{parser.prog}", shtab.complete(parser, "bash", preamble=preamble)
        yield f"zsh/_{parser.prog}", shtab.complete(parser, "zsh", preamble=preamble)
    top = arguments.build()[0]
    yield "man8/vold-py.8", man_page(top, "vold-py", top.description.rstrip("."))
    for name, parser in arguments.build()[1].items():
        summary = arguments.COMMANDS[name].summary
        yield f"man8/vold-py-{name}.8", man_page(parser, f"vold-py-{name}", summary)
    yield "man8/vdc.8", vdc_page()


if __name__ == "__main__":
    for name, text in files():
        path = Path(sys.argv[1], name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
