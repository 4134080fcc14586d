"""All that the manual points to or names exists."""

import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import pytest
from typer.main import get_command

from docs.pages import CHECKOUT, PAGES, anchors, code_blocks, inline_code, links
from fairmesh.cli import application

FLAG = re.compile(r"(?<![\w-])--?[a-z][a-z\d-]*")
CALL = re.compile(r"(?:^|bin/|\bdo |--net )\s*(fairmesh(?:-agent)?) +([^\n;&>]*)", re.MULTILINE)
AGENT_COMMANDS = ("doctor", "pair", "profiles", "sense")
SCRIPTS = ("examples/gnuradio/*.py", "benchmarks/*.py")


class Flags(NamedTuple):
    known: set
    required: list  # the spellings of each


@cache
def commands():
    """The flags of each command, by words such as ("fairmesh", "policy", "set")."""
    found = {}

    def add(words, command):
        options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
        known = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
        found[words] = Flags(known | {"-h", "--help"}, [option.opts for option in options if option.required])
        for name, below in getattr(command, "commands", {}).items():
            # Only the command that is named is loaded.
            add((*words, name), get_command(application([name])).commands[name] if len(words) == 1 else below)

    add(("fairmesh",), get_command(application([])))
    for words in ((), *((name,) for name in AGENT_COMMANDS)):
        agent = [sys.executable, "-c", "from fairmesh_agent.cli import main; main()", *words, "--help"]
        found["fairmesh-agent", *words] = Flags(set(FLAG.findall(subprocess.check_output(agent, text=True))), [])
    return found


@cache
def all_flags():
    scripts = "".join(path.read_text() for pattern in SCRIPTS for path in CHECKOUT.glob(pattern))
    of_experiments = {"--backend"}  # their other flags are the commands' too
    return of_experiments.union(re.findall(r'"(--[\w-]+)"', scripts), *(flags.known for flags in commands().values()))


def faults_in_call(program, words, complete):
    command = (program,)
    while words and words[0][0].islower() and any(known[:-1] == command for known in commands()):
        choices = words.pop(0).split("|")
        if unknown := [word for word in choices if (*command, word) not in commands()]:
            return [f"{' '.join(command)} has no {word}" for word in unknown]
        command += (choices[0],)
    flags, given = commands()[command], set(FLAG.findall(" ".join(words)))
    faults = [f"has no {flag}" for flag in given - flags.known]
    faults += [f"needs {spellings[0]}" for spellings in flags.required if complete and given.isdisjoint(spellings)]
    return [f"{' '.join(command)} {fault}" for fault in faults]


def faults_in(code, complete):
    """What is stale in a piece of shell. One that is `complete` must also have the flags that its commands need."""
    code = re.sub(r"(?:^|\s)#.*", "", code.replace("\\\n", " "))
    for program, rest in CALL.findall(code):
        yield from faults_in_call(program, rest.partition(" -- ")[0].split(), complete)
    if code.startswith("--"):
        yield from (flag for flag in FLAG.findall(code) if flag not in all_flags())
    for target in re.findall(r"(?m)^make ([a-z-]+)", code):
        if f"\n{target}:" not in (CHECKOUT / "Makefile").read_text():
            yield f"make {target}"
    for path in re.findall(r"(?<![\w/-])(?:examples|benchmarks|tests)/[\w./-]*\w", code):
        if not (CHECKOUT / path).exists():
            yield path


def broken(link, page):
    parts = urlsplit(link)
    if parts.scheme:
        return False
    target = (CHECKOUT / page).parent / unquote(parts.path) if parts.path else CHECKOUT / page
    return not target.exists() or bool(parts.fragment and parts.fragment not in anchors(target.resolve()))


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    assert [link for link in links(page) if broken(link, page)] == []


def test_the_commands_flags_and_files_that_pages_name_exist():
    pieces = [(page, code, False) for page in PAGES for code in inline_code(page)]
    pieces += [
        (page, code, True) for page in PAGES for _, language, code in code_blocks(page) if language in ("sh", "")
    ]
    assert [(page, fault) for page, code, complete in pieces for fault in faults_in(code, complete)] == []


def test_every_command_and_flag_is_in_the_manual():
    reference = " ".join(inline_code("docs/reference/commands.md"))
    assert [words for words in commands() if not re.search(r" (?:\w+\|)?".join(words) + r"\b", reference)] == []
    named = set(FLAG.findall(" ".join((CHECKOUT / page).read_text() for page in PAGES)))
    assert {flag for flags in commands().values() for flag in flags.known if flag.startswith("--")} - named == set()


def test_the_index_lists_every_page():
    pages = {page.removeprefix("docs/") for page in PAGES if page.startswith("docs/")}
    assert pages - set(links("docs/README.md")) == {"README.md"}


def test_pages_that_the_source_names_exist():
    folders = ("agents", "benchmarks", "controller", "examples", "firmware_profiles")
    suffixes = (".py", ".toml", ".service")
    files = (path for folder in folders for path in (CHECKOUT / folder).rglob("*") if path.suffix in suffixes)
    named = {page for path in files for page in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named
    assert named <= set(PAGES)


@pytest.mark.parametrize(
    "code",
    [
        "fairmesh plot-all",
        "fairmesh policy get",
        "fairmesh emulate mesh.json",
        "fairmesh keys add|remove node",
        "fairmesh plan mesh.json \\\n  --duration 5",
        "for n in 1 2; do fairmesh-agent --nod n$n & done",
        "fairmesh-agent sense --tun",
        "--no-such-flag N",
        "make nothing",
        "python benchmarks/nothing.py",
    ],
)
def test_a_stale_command_is_found(code):
    assert list(faults_in(code, complete=True))


@pytest.mark.parametrize("link", ["nothing.md", "#nothing", "api.md#nothing", "../README.md#nothing"])
def test_a_stale_link_is_found(link):
    assert broken(link, Path("docs/tutorial.md"))
