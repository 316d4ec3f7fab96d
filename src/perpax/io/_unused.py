"""One rule for variables and sheets: what is named as a bound is used, or the file is refused."""

from __future__ import annotations

import re

from perpax.io._errors import ReadError

_SPELLINGS = {
    bound: re.compile(rf"{short}|{bound}[_ ]?(bound|limit)s?|[xz][_ ]?({marks})|({marks})_[xz]")
    for bound, short, marks in (
        ("lower", "lower|lb|lo|low", "l|lb|lo|low|lower|min"),
        ("upper", "upper|ub|hi|high|up", "u|ub|hi|up|high|upper|max"),
    )
}
_HINTS = re.compile(
    r"(?<![a-z])((bound|bnd|limit|lim|cap|floor|ceiling)s?|capacit(y|ies)|box"
    r"|lower|upper|[lu]b|lo|hi|low|high|min(imum)?|max(imum)?)(?![a-z])"
)


def bound_named(name: str) -> str | None:
    """The bound, "lower" or "upper", that this name surely stands for."""
    return next((bound for bound, p in _SPELLINGS.items() if p.fullmatch(name.lower())), None)


def refuse_unused(path: object, names: list[str]) -> None:
    """`names` are of what was skipped, but has the form of a bound."""
    words = {name: re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower() for name in names}
    if unused := [name for name in names if bound_named(name) or _HINTS.search(words[name])]:
        raise ReadError(
            path,
            f"{', '.join(unused)} may bound x; give each bound once, as lower or upper, "
            "or else rename it or leave it out",
        )
