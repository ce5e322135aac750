"""What the commands share for talking to the user."""

import os
from pathlib import Path
from typing import NoReturn

import typer
from rich.console import Console

# Users' text, such as a path with brackets, must not be read as markup.
output = Console(markup=False, highlight=False, emoji=False)
status = Console(markup=False, highlight=False, emoji=False, stderr=True)


def fail(message: str) -> NoReturn:
    status.print(f"Error: {message}", soft_wrap=True)
    raise typer.Exit(1)


def prepare_folder(folder: Path) -> None:
    """Find out before a long run, not after it, that its results cannot be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        fail(f"cannot use {folder} as a folder ({error.strerror}); choose another with --out")
    if not os.access(folder, os.W_OK):
        fail(f"cannot write to {folder}; choose another folder with --out")
