"""Pairing each input with the clean picture that `--reference` gives for it."""

from pathlib import Path

from bpp.images.sources import files_in, locate, looks_like_picture
from bpp.runtime.errors import require


def references_for(inputs: list[tuple[str, Path]], reference: str | None) -> dict[str, str]:
    """By source. Each input comes with its path within its folder, and one that has no partner is left out."""
    if reference is None:
        return {}
    root = locate(reference)
    if not root.is_dir():
        require(root.exists() or len(inputs) == 1, f"{reference}: no such folder")
        require(len(inputs) == 1, "--reference scores one picture, and there are several; give it a folder")
        return {inputs[0][0]: reference}
    # A partner has the same path; or else the same but for its ending; or else the same name, in any subfolder.
    keys = (Path.as_posix, lambda path: path.with_suffix("").as_posix(), lambda path: path.stem)
    clean: list[dict[str, list[Path]]] = [{} for _ in keys]
    for path in filter(looks_like_picture, files_in(root)):
        for key, by_key in zip(keys, clean, strict=True):
            by_key.setdefault(key(path.relative_to(root)), []).append(path)
    stems = [place.stem for _, place in inputs]
    partners = {}
    for source, place in inputs:
        tries = [by_key.get(key(place)) for key, by_key in zip(keys, clean, strict=True)]
        if found := next(filter(None, tries if stems.count(place.stem) == 1 else tries[:-1]), None):
            require(len(found) == 1, f"{source} could be scored against {' or '.join(map(str, found))}; keep one")
            partners[source] = str(found[0])
    require(partners, f"no picture in {reference} has the name of an input")
    return partners
