"""`make install`, and completion in real shells. Only the step that downloads the dependencies is left out."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from regcli.version import VERSION
from tests.docs.pages import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


def make(target, prefix, destination=""):
    words = ["make", "--old-file=install-program", target, f"PREFIX={prefix}", f"DESTDIR={destination}"]
    return subprocess.run(words, cwd=ROOT, check=True, capture_output=True, text=True).stdout


def install(prefix, destination=""):
    python = Path(f"{destination}{prefix}") / "lib/regcli/bin/python"
    python.parent.mkdir(parents=True)
    python.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
    python.chmod(0o755)
    return make("install", prefix, destination)


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install") / "with space"
    install(folder)
    return folder


def in_shell(prefix, folder, shell, *words):
    if not shutil.which(shell):
        pytest.skip(f"needs {shell}")
    environment = {"PATH": f"{prefix}/bin:{os.environ['PATH']}", "HOME": str(folder), "SHARE": f"{prefix}/share"}
    return subprocess.run(
        [shell, *words], cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout


def test_a_staged_install_works_once_moved_and_uninstall_leaves_other_files(tmp_path):
    prefix, stage = tmp_path / "my programs", tmp_path / "stage"
    assert f'export PATH="{prefix}/bin:$PATH"' in install(prefix, stage)
    assert not prefix.exists()
    shutil.move(f"{stage}{prefix}", prefix)
    (tmp_path / "click.py").write_text("raise SystemExit('the working folder was imported')")
    assert in_shell(prefix, tmp_path, "sh", "-c", "reg --version") == f"reg {VERSION}\n"
    assert {page.name for page in prefix.glob("share/man/man[15]/*")} == {page.name for page in ROOT.glob("man/*")}
    other = prefix / "share/man/man1/reg-other.1"
    other.touch()
    make("uninstall", prefix)
    assert [path for path in prefix.rglob("*") if path.is_file()] == [other]


COMPLETE = {
    "bash": 'source "$SHARE/bash-completion/completions/reg"; COMP_WORDS=($1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1));'
    ' _reg_completion reg; printf "%s\\n" "${COMPREPLY[@]}"',
    # Outside its line editor, zsh has no functions that take the offers.
    "zsh": "compdef() { }; compadd() { print -l -- ${(P)@[-1]} }; _describe() { print -l -- ${${(P)3}%%:*} };"
    ' source "$SHARE/zsh/site-functions/_reg"; words=(${=1}); CURRENT=$#words; _reg_completion',
    "fish": 'source "$SHARE/fish/vendor_completions.d/reg.fish"; complete -C $argv[2] | cut -f 1',
}


@pytest.mark.parametrize("shell", COMPLETE)
@pytest.mark.parametrize(
    ("typed", "offered"),
    [("reg mu", "multilevel"), ("reg run a b --pres", "--preset"), ("reg run a b --preset bra", "brain")],
)
def test_completion(prefix, tmp_path, shell, typed, offered):
    assert in_shell(prefix, tmp_path, shell, "-c", COMPLETE[shell], shell, typed).split() == [offered]
