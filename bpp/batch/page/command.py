"""The command that the page gives for repeating its run, written for the shell that the run came from."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from bpp.batch.jobs import FileOptions

_ABOUT_EXISTING_FILES = ("--overwrite", "--skip-existing", "--resume")


def repeating_command(arguments: list[str], options: FileOptions) -> str:
    """It replaces the outputs, where the options that skip finished ones would make it do nothing."""
    kept = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if word.partition("=")[0] not in _ABOUT_EXISTING_FILES
        and not (before in _ABOUT_EXISTING_FILES and not word.startswith("--"))
    ]
    if any(word.partition("=")[0] == "--config" for word in kept):  # the file may switch them on
        kept += ["--skip-existing=false"] if options.skip_existing else []
        kept += ["--resume=false"] if options.resume else []
    return quoted([*_program(), *kept, "--overwrite"], _shell())


def quoted(words: list[str], shell: str) -> str:
    """For `cmd`, `powershell` or else a POSIX shell, so that every word stays text."""
    if shell == "cmd":
        return re.sub(r'[()%!^"<>&|]', r"^\g<0>", subprocess.list2cmdline(words))
    if shell == "powershell":
        return "& " + " ".join("'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'" for word in words)
    return shlex.join(words)


def _program() -> list[str]:
    script = sys.argv[0]
    if Path(script).suffix == ".py" and Path(script).stem == "restore":
        return [_short_name(sys.executable), script]
    return [_short_name(script) if Path(script).stem == "bpp-restore" else "bpp-restore"]


def _short_name(program: str) -> str:
    """Its name, if the shell finds this very program by that, and else its path. A virtual environment is a path."""
    path = Path(program).absolute()
    found = shutil.which(path.name)
    if found and Path(found).absolute() == path:
        return path.name
    return os.path.join(os.curdir, path.relative_to(Path.cwd())) if path.is_relative_to(Path.cwd()) else str(path)


def _shell() -> str:
    """Only Windows has shells that quote in other ways."""
    known = {"cmd.exe": "cmd", "powershell.exe": "powershell", "pwsh.exe": "powershell", "bash.exe": "posix"}
    with suppress(psutil.Error):
        for parent in psutil.Process().parents() if os.name == "nt" else []:
            if shell := known.get(parent.name().lower()):
                return shell
    return "powershell" if os.name == "nt" else "posix"
