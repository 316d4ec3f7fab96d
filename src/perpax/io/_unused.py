"""One rule for every reader: what a file holds is used, or named in a warning, or refused.

A reader lists in `Contents.unused` all that it has not used, and `judge` decides which it is.
"""

from __future__ import annotations

import math
import re

from perpax.io._contents import Contents, Unused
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
_ANSWERS = re.compile(
    r"[xyzs](_?(star|opt|sol|true|ref))?|sol(ution)?|farkas|certificate|ans", re.IGNORECASE
).fullmatch
# Names that other programs give to the parts of a problem.
_PARTS = re.compile(
    r"[abcdghlu]|[ab]_?(eq|ub|in\w*)|h_[lu]|.*(bound|lim).*"
    r"|mu(_\w+)?|friction|compliance|joints|dimension",
    re.IGNORECASE,
).fullmatch


def bound_named(name: str) -> str | None:
    """The bound, "lower" or "upper", that this name surely stands for."""
    return next((bound for bound, p in _SPELLINGS.items() if p.fullmatch(name.lower())), None)


def judge(path: object, contents: Contents, n: int) -> list[str]:
    """The names to warn of, in a problem with n unknowns. What may be a bound is refused."""
    if bounds := [item.name for item in contents.unused if _may_be_bound(item, n)]:
        raise ReadError(
            path,
            f"{', '.join(bounds)} may bound x; give each bound once, as lower or upper, "
            "or else rename it or leave it out",
        )
    return [item.name for item in contents.unused if _may_matter(item)]


def _may_be_bound(item: Unused, n: int) -> bool:
    name, shape = item.name.rpartition(".")[2], item.shape
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    if bound_named(name):
        return item.has_numbers or (shape is not None and (math.prod(shape) == 1 or n in shape))
    return bool(_HINTS.search(words)) and (item.has_numbers or (n > 1 and n in (shape or ())))


def _may_matter(item: Unused) -> bool:
    """Whether it could change the answer.

    Text, a stored solution, and a lone number with an unknown name cannot.
    """
    if item.has_numbers or _PARTS(item.name) or bound_named(item.name):
        return True
    return item.shape is not None and math.prod(item.shape) > 1 and not _ANSWERS(item.name)
