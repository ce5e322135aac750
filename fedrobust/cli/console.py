"""What the commands share for talking to the user."""

import os
from pathlib import Path
from typing import NoReturn

import typer
from rich.console import Console

# Users' text, such as a path with brackets, must not be read as markup.
output = Console(markup=False, highlight=False, emoji=False)
status = Console(markup=False, highlight=False, emoji=False, stderr=True)


def printable(text: str) -> str:
    """Spell out what a terminal would obey, or could not show."""
    visible = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    return visible.encode(output.encoding, "backslashreplace").decode(output.encoding)


def say(console: Console, line: str) -> None:
    console.print(printable(line), soft_wrap=True)


def fail(message: str) -> NoReturn:
    say(status, f"Error: {message}")
    raise typer.Exit(1)


def prepare_folder(folder: Path) -> None:
    """Find out before a long run, not after it, that its results cannot be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        fail(f"cannot use {folder} as a folder ({error.strerror}); choose another with --out")
    if not os.access(folder, os.W_OK):
        fail(f"cannot write to {folder}; choose another folder with --out")
