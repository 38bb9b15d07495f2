"""Keeps patients' names out of messages. Export folders and files are often named after them."""

import hmac
import re
from collections.abc import Iterable
from pathlib import Path

PERSON_MARK = "rtfmri:"
_MOST_REMEMBERED = 1000
_BETWEEN_NAMES, _WORD = re.compile(r"[\^=\s]+"), re.compile(r"[^\W_]+")
_BEFORE_MR = re.compile(r"^.*?(?=\.MR\.)")
_identifiers: dict[str, None] = {}


def remember_identifiers(values: Iterable[str]) -> None:
    """Note names and IDs met in headers, so that they can be hidden."""
    for value in values:
        for word in _BETWEEN_NAMES.split(value):
            if len(word) > 2:
                _identifiers[word.casefold()] = None
    while len(_identifiers) > _MOST_REMEMBERED:
        del _identifiers[next(iter(_identifiers))]


def without_identifiers(text: str) -> str:
    folded = text.casefold()
    for word in [word for word in list(_identifiers) if word in folded]:
        text = re.sub(rf"(?<![^\W_]){re.escape(word)}(?![^\W_])", "***", text, flags=re.IGNORECASE)
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else "?" for character in text)


def safe_name(path: Path) -> str:
    """A file's name without its folders, fit to be logged."""
    # Siemens' offline export begins each name with the patient's.
    return without_identifiers(_BEFORE_MR.sub("***", path.name))


def person_mark(identity: str, salt: bytes) -> str:
    """A salted hash of a header's name, ID and birth date. It is empty if they all are."""
    if not identity or identity.startswith(PERSON_MARK):
        return identity
    return (
        PERSON_MARK + hmac.new(salt, identity.encode(errors="replace"), "sha256").hexdigest()[:24]
    )


def identity_of(*fields: str) -> str:
    """A person's header fields as one text, however each exporter pads and spells them."""
    return " ".join(_WORD.findall(" ".join(fields).casefold()))
