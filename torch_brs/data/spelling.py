"""Labels and headers that differ only in letter case, spacing or character width."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping

from torch_brs._support.checks import listing, suggestion
from torch_brs._support.notes import MINOR, Note

#: Short words whose case never carries meaning.
_CASELESS = frozenset({"y", "n", "no", "t", "f", "m"})
#: A spelling with less than this share of a short label's rows is a slip of the finger.
SLIP_SHARE = 0.1
_SPACES = re.compile(r"(?<!\d)\s+|\s+(?!\d)|[\u200b\ufeff]|(?<=[^\W\d])\.$")


def _unspaced(text: str) -> str:
    """Spaces between digits stay, so that "1 2" is not 12."""
    return _SPACES.sub("", unicodedata.normalize("NFKC", text))


def folded(text: str) -> str:
    """What is left of a text without its case, spacing, characters' width and final stop."""
    return _unspaced(text).casefold()


def header_key(name: str) -> str:
    """In a header, an underscore is a kind of space."""
    return folded(name.replace("_", " "))


def _case_may_matter(rows: Mapping[str, int]) -> bool:
    """Whether these spellings of one word could be different codes, as AA, Aa and aa are."""
    key = folded(next(iter(rows)))
    if len(key) <= 2 and key not in _CASELESS:
        return sorted(rows.values())[-2] >= SLIP_SHARE * sum(rows.values())
    usual = (str.lower, str.upper, str.title, str.capitalize)
    odd = {_unspaced(text) for text in rows if not any(case(text) == text for case in usual)}
    return len(odd) > 1


def _groups(texts: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    found = defaultdict(list)
    for text in texts:
        found[key(text)].append(text)
    return list(found.values())


def usual_spellings(name: str, rows: Mapping[str, int], notes: list[Note]) -> dict[str, str]:
    """Map each label to its commonest spelling. ``rows`` counts how often each one occurs."""
    usual: dict[str, str] = {}
    apart: list[str] = []
    for spellings in _groups(rows, folded):
        groups = [spellings]
        if len(spellings) > 1 and _case_may_matter({text: rows[text] for text in spellings}):
            groups = _groups(spellings, _unspaced)
            apart += spellings if len(groups) > 1 else []
        for group in groups:
            usual |= dict.fromkeys(group, max(group, key=lambda text: (rows[text], text)))
    if merged := {text: same for text, same in usual.items() if text != same}:
        pairs = ", ".join(f"{text!r} as {same!r}" for text, same in list(merged.items())[:8])
        text = (
            f"{name} has labels that differ only in case, spacing, width or a last stop. They were "
            f"read as one: {pairs}{', …' * (len(merged) > 8)}. Rename any meant to differ."
        )
        notes.append(Note("labels_matched", MINOR, text))
    if apart:
        text = (
            f"{name} has labels that differ only in case: {listing(apart)}. They may be different "
            "codes, and were kept apart. Spell them alike if they are not."
        )
        notes.append(Note("labels_kept_apart", MINOR, text))
    return usual


def match_columns(
    names: Collection[str], available: Collection[str], notes: list[Note]
) -> dict[str, str]:
    """The column that each name means: the one of that name, or else the only one like it."""
    found = {}
    for name in names:
        alike = [name]
        if name not in available:
            alike = [c for c in available if header_key(c) == header_key(name) and c not in names]
        if len(alike) > 1:
            raise ValueError(
                f"There is no column {name!r}, and it could mean any of {listing(alike)}. "
                "Spell it exactly."
            )
        if not alike:
            raise ValueError(
                f"There is no column {name!r}.{suggestion(name, available)} "
                f"The columns are {listing(available, 30)}."
            )
        found[name] = alike[0]
    if len(set(found.values())) < len(found):
        raise ValueError(f"Two of {listing(names)} mean the same column. Name it once.")
    if loose := [f"{column!r} for {name!r}" for name, column in found.items() if name != column]:
        text = (
            f"Columns were matched apart from case, spacing or width: {', '.join(loose[:12])}"
            f"{', …' * (len(loose) > 12)}. Spell them exactly to silence this."
        )
        notes.append(Note("columns_matched", MINOR, text))
    return found


def has_headers(row: Iterable[object], expected: Iterable[str]) -> bool:
    return set(map(header_key, expected)) <= {header_key(str(cell)) for cell in row}
