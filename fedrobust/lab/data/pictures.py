"""Image files, and folders that sort them by class."""

import warnings
from collections import Counter
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from fedrobust.files.idx import MOST_VALUES
from fedrobust.geometry import Array
from fedrobust.lab.data.prepared import Part, Stored
from fedrobust.lab.data.splits import chosen_splits, split_named, words

SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # Some others run a program.
_GREY_MODES = ("1", "L", "LA")
_DEEP_MODES = ("I", "I;16", "I;16B", "I;16L", "F")  # grey, with more than 8 bits

Source = Path | bytes


def from_folders(root: Path, size: int | None) -> Stored:
    """Read CLASS/picture.png, or train/CLASS/picture.png beside test/CLASS/picture.png."""
    folders = _visible_folders(root)
    splits: dict[str | None, Path] = {}
    for folder in filter(_is_split, folders):
        first = splits.setdefault(split_named(folder.name), folder)
        if first != folder:
            raise ValueError(f"{first.name} and {folder.name} name the same part; move one away")
    others = [repr(folder.name) for folder in folders if splits and not _is_split(folder)]
    splits = splits or {None: root}
    chosen, notes = chosen_splits(splits)
    if others:
        notes += (f"Left out {', '.join(others)}; name a part train, test or validation.",)
    listings = [_listing(splits[split]) for split in chosen]
    unseen = {name for _, name in listings[-1]} - {name for _, name in listings[0]}
    if unseen:
        raise ValueError(f"the test part has a class {min(unseen)!r} that the training part lacks")
    pixels = decoded([path for listing in listings for path, _ in listing], size)
    labels = np.array([name for listing in listings for _, name in listing])
    if all(name.isdecimal() and len(name) < 10 for name in set(labels)):
        labels = np.char.zfill(labels, 10)  # So that "10" comes after "9".
    split = len(listings[0])
    held_out = Part(pixels[split:], labels[split:]) if len(listings) > 1 else None
    return Stored(Part(pixels[:split], labels[:split]), held_out, notes)


def decoded(sources: Sequence[Source], size: int | None) -> Array:
    """Return (n, height, width) grey or (n, 3, height, width) colour images.

    With a `size`, each is cropped to its central square and scaled to that many pixels a side.
    """
    sizes: Counter[tuple[int, int]] = Counter()
    modes = set()
    for source in sources:
        with _opened(source) as image:
            sizes[(size, size) if size else image.size] += 1
            modes.add(image.mode)
    if len(sizes) > 1:
        examples = " and ".join(
            f"{width} x {height}" for (width, height), _ in sizes.most_common(2)
        )
        raise ValueError(f"the images differ in size, as {examples}; scale them, as with size = 32")
    [(width, height)] = sizes
    is_deep = bool(modes.intersection(_DEEP_MODES))
    if is_deep and not modes.issubset(_DEEP_MODES):
        raise ValueError("some images have 8 bits to a pixel, and some more; convert them to one")
    is_grey = is_deep or modes.issubset(_GREY_MODES)
    shape = (len(sources), height, width) if is_grey else (len(sources), 3, height, width)
    if np.prod(shape, dtype=float) > MOST_VALUES:
        raise ValueError(
            f"the images exceed the limit of {MOST_VALUES:,} values; scale them, as with size = 32"
        )

    pixels = np.empty(shape, np.float32 if is_deep else np.uint8)
    mode = "F" if is_deep else "L" if is_grey else "RGB"
    for place, source in enumerate(sources):
        with _opened(source) as image:
            try:
                converted = image.convert(mode)
            except Exception as error:  # A decoder may raise anything.
                raise ValueError(f"{_named(source)} is damaged: {error}") from None
        if size:
            converted = ImageOps.fit(converted, (size, size))
        pixels[place] = converted if is_grey else np.moveaxis(np.asarray(converted), 2, 0)
    return pixels


def _opened(source: Source) -> Image.Image:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            file = BytesIO(source) if isinstance(source, bytes) else source
            return Image.open(file, formats=_FORMATS)
    except Exception as error:  # A decoder may raise anything.
        raise ValueError(f"{_named(source)} cannot be read as an image: {error}") from None


def _named(source: Source) -> str:
    return "a cell" if isinstance(source, bytes) else f"{source.parent.name}/{source.name}"


def _is_split(folder: Path) -> bool:
    """A class may be called "train" too, but it holds pictures and no classes."""
    is_named = split_named(folder.name) is not None and len(words(folder.name)) <= 2
    return is_named and bool(_visible_folders(folder))


def _visible_folders(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.is_dir() and _is_visible(path.name)]


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX"))


def _listing(folder: Path) -> list[tuple[Path, str]]:
    """Return each picture with its class."""
    found = []
    for own in _visible_folders(folder):
        for path in sorted(own.rglob("*")):
            is_visible = all(map(_is_visible, path.relative_to(own).parts))
            if is_visible and path.suffix.lower() in SUFFIXES and path.is_file():
                found.append((path, own.name))
    if len({name for _, name in found}) < 2:
        raise ValueError(
            f"{folder.name} must hold a folder of images for each of 2 or more classes"
        )
    return found
