"""command-line.md says of each command just what the code does."""

import re
import shlex

import pytest

from tests.compatibility.surface import each_command, parameter_of
from tests.docs.pages import by_name, choices_in, column, reference, spans

PAGE = reference("command-line.md")
SECTIONS = by_name(
    (found[1], section) for section in PAGE.sections if (found := re.fullmatch(r"`perpro (.+)`", section.title))
)


def in_the_code(command):
    """Options by their flags, and arguments by their position and name."""
    found, position = {}, 0
    for parameter in command.params:
        facts = parameter_of(parameter)
        if parameter.param_type_name == "argument":
            name = f"{(position := position + 1)}: {(parameter.metavar or parameter.name.upper()).strip('[].')}"
        else:
            name = ", ".join((*parameter.opts, *parameter.secondary_opts))
        default = facts.get("default")
        words = "none" if default is None else "off" if default is False else f"`{default}`"
        found[name] = {
            "default": "required" if facts["required"] else words,
            "takes a value": facts["takes a value"],
            "choices": facts.get("choices", []),
            "repeatable": facts.get("repeatable", False),
            "variables": [facts["variable"]] if "variable" in facts else [],
        }
    return found


def in_the_tables(section):
    position = 0
    for row in section.rows:
        forms, meaning = spans(row.get("Option") or row["Argument or option"]), row["Meaning"]
        if is_option := forms[0].startswith("-"):
            name = ", ".join(form.split()[0] for form in forms)
        else:
            name = f"{(position := position + 1)}: {forms[0].strip('[].')}"
            assert forms[0].startswith("[") == (row["Default"] != "required"), f"brackets mean optional: {forms[0]}"
        facts = {
            "default": row["Default"],
            "takes a value": not is_option or " " in forms[0],
            "choices": choices_in(meaning),
            "repeatable": forms[0].endswith("...") or "Repeatable." in meaning,
            "variables": re.findall(r"The variable `(\w+)`", meaning),
        }
        yield name, facts


def on_the_page(section):
    """The section's own table, and the shared options that its sentence "It also takes ..." names."""
    yield from in_the_tables(section)
    common = by_name(in_the_tables(PAGE.section("Common options")))
    for sentence in filter(re.compile(r"It (also )?takes ").match, section.paragraphs):
        yield from ((flag, common[flag]) for flag in spans(sentence))
        if "(#signing-options)" in sentence:
            yield from in_the_tables(PAGE.section("Signing options"))


def test_each_command_has_a_section_and_is_in_the_overview():
    names = sorted(filter(None, each_command()))

    assert sorted(SECTIONS) == names
    assert sorted(column([PAGE.section("Command line")], "Use")) == names


@pytest.mark.parametrize("name", SECTIONS)
def test_a_commands_arguments_and_options_are_those_of_the_code(name, commands):
    assert by_name(on_the_page(SECTIONS[name])) == in_the_code(commands[name])


def test_the_options_before_the_command_are_those_of_the_code(commands):
    assert by_name(in_the_tables(PAGE.section("Options before the command"))) == in_the_code(commands[""])


def test_each_example_parses(commands):
    scripts = [text for section in PAGE.sections for language, text in section.blocks if language == "sh"]
    lines = "".join(scripts).replace("\\\n", "").splitlines()

    assert lines
    for line in lines:
        _, name, *arguments = shlex.split(line, comments=True)
        name = name if name in commands else f"{name} {arguments.pop(0)}"
        commands[name].make_context(name, arguments)


@pytest.fixture(scope="module")
def commands():
    return each_command()
