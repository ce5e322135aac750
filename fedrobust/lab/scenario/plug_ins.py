"""Running a user's own file, and telling where in it something went wrong."""

import re
import runpy
import sys
import sysconfig
import traceback
from contextlib import suppress
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

from ray import cloudpickle

_LIBRARIES = (
    str(Path(__file__).parents[2]),
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
)
_FRAME = re.compile(r'File "(.+)", line (\d+)')
_neighbours: set[str] = set()  # the modules that the last plug-in brought in


def run_plug_in(file: Path) -> tuple[dict[str, Any], bytes]:
    """Return the file's names, and the source of it and of the neighbours that it imports.

    What runpy makes belongs to no module, so Ray sends workers the code itself. The neighbours
    are sent likewise, since a cluster's machines do not have them.
    """
    folder = file.resolve().parent
    for name in _neighbours:  # They may have been edited, or belong to another folder.
        sys.modules.pop(name, None)
    _neighbours.clear()
    known = set(sys.modules)
    sys.path.insert(0, str(folder))
    skips_bytecode = sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Cached code would hide an edit within the same second.
    invalidate_caches()
    try:
        names = runpy.run_path(str(file))
    finally:
        sys.dont_write_bytecode = skips_bytecode
        sys.path.remove(str(folder))
        _neighbours.update(name for name in set(sys.modules) - known if _lies_in(name, folder))

    sources = [file.read_bytes()]
    for name in sorted(_neighbours):
        cloudpickle.register_pickle_by_value(sys.modules[name])  # type: ignore[no-untyped-call]
        with suppress(TypeError):  # A folder without __init__.py has no file.
            sources.append(Path(sys.modules[name].__file__).read_bytes())  # type: ignore[arg-type]
    return names, b"\0".join(sources)


def described(error: BaseException) -> str:
    """Return the error, with the last line of the user's own code that it passed through."""
    cause = getattr(error, "cause", None) or error
    # Ray hands on a worker's traceback as text.
    text = getattr(error, "traceback_str", "") or "".join(traceback.format_tb(error.__traceback__))
    for file, line in reversed(_FRAME.findall(text)):
        is_library = file.startswith((*_LIBRARIES, "<", "python/ray")) or "site-packages" in file
        if not is_library and file.endswith(".py"):
            described = f"{type(cause).__name__}: {cause} ({Path(file).name}, line {line})"
            if isinstance(cause, ModuleNotFoundError):
                return f"{described}. Import a plug-in's neighbours at the top of its file"
            return described
    return f"{type(cause).__name__}: {cause}"


def _lies_in(name: str, folder: Path) -> bool:
    """Whether the module was found through that folder, and not in a venv below it."""
    top = name.partition(".")[0]
    module = vars(sys.modules[name]) if hasattr(sys.modules[name], "__dict__") else {}
    places = [module["__file__"]] if module.get("__file__") else list(module.get("__path__", ()))
    return any(
        Path(place) == folder / f"{top}.py" or Path(place).is_relative_to(folder / top)
        for place in places
    )
