import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.harness.properties import seeded
from vold_py.boot.properties import Properties
from vold_py.errors import UsageError
from vold_py.kernel.paths import Root
from vold_py.startup.rc.parser import ARGUMENTS, MAX_IMPORT_DEPTH, Loader, parse
from vold_py.startup.rc.runner import MAX_CHAIN, Runner
from vold_py.startup.rc.syntax import expand, statements


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("  a\tb  # c", ["a", "b"]),
        ("a#b 'c d'", ["a#b", "'c", "d'"]),
        ('a"b c"d "" "\\n\n"', ["ab cd", "", "\\n\n"]),
        (r"a\nb c\ d \#e \\", ["a\nb", "c d", "#e", "\\"]),
        ("a \\\n   b\\\n   c", ["a", "bc"]),
        ("a\\", ["a"]),
    ],
)
def test_words_are_split_as_init_splits_them(text, words):
    assert [list(statement.words) for statement in statements(text)] == [words]


@pytest.mark.parametrize(
    ("word", "result"),
    [
        ("a${x}b", "a1b"),
        ("${y:-z}", "z"),
        ("$$x", "$x"),
        ("a$", "a"),
        ("a$x", "a1"),
        ("${d}", "${x}"),
    ],
)
def test_properties_are_expanded(word, result):
    assert expand(word, {"x": "1", "d": "${x}"}) == result


@pytest.mark.parametrize("word", ["${y}", "${}", "${x", "${empty}", "${y:-}"])
def test_an_unset_or_broken_reference_is_an_error(word):
    with pytest.raises(UsageError):
        expand(word, {"x": "1", "empty": ""})


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ('write /a "unclosed', "never closed"),
        ("chmod 0644", "at least 2"),
        ("write /a b c", "at most 2"),
        ("on a || b\n  setprop lost 1\non boot", "joined by &&"),
        ("on a && b\non boot", "only one event"),
        ("on property:a\non boot", "NAME=VALUE"),
    ],
)
def test_a_bad_statement_costs_only_itself(bad, words):
    script = parse(f"on boot\n{bad}\nsetprop kept 1\n".encode(), "x.rc")
    assert [(found.line, words in found.message) for found in script.diagnostics] == [(2, True)]
    assert [c.words[1] for action in script.actions for c in action.commands] == ["kept"]


def load(tmp_path, files, **properties):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    loader = Loader(Root(str(tmp_path)), properties)
    loader.load(str(tmp_path / "init.rc"))
    return loader.script


def test_imports_are_read_after_their_file_depth_first(tmp_path):
    files = {
        "init.rc": "import /init.${hw}.rc\nimport /etc\non first\n",
        "init.x.rc": "import deep.rc\non second\n",
        "deep.rc": "import /init.rc\nimport /absent.rc\non third\n",
        "etc/last.rc": "on fourth\n",
    }
    script = load(tmp_path, files, hw="x")
    assert [action.event for action in script.actions] == ["first", "second", "third", "fourth"]
    assert ["cycle" in found.message for found in script.diagnostics] == [True, False]


def test_imports_stop_at_the_depth_limit(tmp_path):
    files = {f"{n}.rc": f"import /{n + 1}.rc\non e{n}\n" for n in range(40)}
    script = load(tmp_path, files | {"init.rc": "import /0.rc\n"})
    assert len(script.actions) == MAX_IMPORT_DEPTH
    assert "depth limit" in script.diagnostics[0].message


def performed(text, **initial):
    """The paths of the `write` commands, in the order that they would run."""
    seen = []

    async def perform(_command, words):
        if words[0] == "write":
            seen.append(words[1])

    asyncio.run(Runner(parse(text.encode(), "x.rc"), Properties(initial.items()), perform).boot())
    return seen


def marks(*triggers):
    return "".join(f"on {trigger}\n  write {trigger.split()[0]} x\n" for trigger in triggers)


def test_a_vendors_file_gets_the_stock_stages_in_order():
    stages = ["early-init", "init", "late-init", "early-fs", "fs", "post-fs", "late-fs"]
    stages += ["post-fs-data", "early-boot", "boot", "property:a=1"]
    assert performed(marks(*reversed(stages), "charger", "property:a=2"), a="1") == stages


def test_a_file_that_triggers_its_own_stages_is_obeyed():
    text = marks("fs", "post-fs", "boot") + "on late-init\n  trigger boot\n  trigger fs\n"
    assert performed(text) == ["boot", "fs"]


def test_charger_mode_replaces_late_init():
    assert performed(marks("charger", "fs"), **{"ro.bootmode": "charger"}) == ["charger"]


def test_an_event_with_a_property_needs_both_at_once():
    text = marks("fs && property:a=1", "boot && property:a=1") + "on post-fs\n  setprop a 1\n"
    assert performed(text) == ["boot"]


def test_a_property_trigger_fires_on_each_change():
    text = (
        marks("property:b=*")
        + "on property:a=1\n  setprop b 1\n  setprop ro.c 1\n  setprop ro.c 2\n"
    )
    assert performed(text + marks("property:ro.c=2"), a="1") == ["property:b=*"]


def test_an_action_that_triggers_itself_is_stopped():
    assert 1 < len(performed("on boot\n  write x x\n  trigger boot\n")) < MAX_CHAIN


def escaped(word):
    return "".join({"\n": "\\n"}.get(c, c if c.isalnum() else f"\\{c}") for c in word) or '""'


@seeded()
@given(st.lists(st.lists(st.text('ab "#\\\t\n$é'), min_size=1), min_size=1))
def test_any_words_survive_being_escaped(lines):
    text = "\n".join(" ".join(map(escaped, words)) for words in lines)
    assert [(s.line, list(s.words)) for s in statements(text)] == list(enumerate(lines, 1))


pieces = [*ARGUMENTS, *' \n\\"#$}', "${", "on", "&&", "property:", "=", "import", "service", "boot"]


@seeded(500)
@given(st.lists(st.sampled_from(pieces), max_size=40).map("".join))
def test_no_text_can_harm_a_section_that_follows_it(noise):
    script = parse(f"on boot\n{noise}\n\non last\nsetprop a b\n".encode(), "x.rc")
    assert (script.actions[-1].event, len(script.actions[-1].commands)) == ("last", 1)
    for command in (each for action in script.actions for each in action.commands):
        least, most = ARGUMENTS.get(command.words[0], (0, 100))
        assert least <= len(command.words) - 1 <= most
