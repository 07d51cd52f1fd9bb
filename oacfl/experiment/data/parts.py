"""The names by which arrays and folders say that they are for training, testing or validation."""

import re

_PARTS = {
    **dict.fromkeys(("train", "training", "trn"), "train"),
    **dict.fromkeys(("test", "testing", "tst"), "test"),
    **dict.fromkeys(("val", "valid", "validation", "dev", "eval"), "validation"),
}
_WORD = "|".join(sorted(_PARTS, key=len, reverse=True))
_JOINED = "[xy]|images?|labels?|data|set"  # other words need a separator: "values" is no part
_FORMS = (
    rf"(?P<part>{_WORD})(?:[-_. ]|$|(?=(?:{_JOINED})$))(?P<rest>.*)",
    rf"(?P<rest>.+(?=[-_. ])|{_JOINED})[-_. ]?(?P<part>{_WORD})",
    r"(?P<rest>[xy])_?(?P<part>tr|te)",
)


def part_of(name: str) -> tuple[str, str] | None:
    """The part that a name belongs to, and the rest of the name in lower case.

    >>> [part_of(name) for name in ("X_train", "testY", "val", "valley")]
    [('train', 'x'), ('test', 'y'), ('validation', ''), None]
    """
    for form in _FORMS:
        if match := re.fullmatch(form, name.lower()):
            return (_PARTS | {"tr": "train", "te": "test"})[match["part"]], match["rest"]
    return None
