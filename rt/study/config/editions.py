"""Editions of the defaults and methods, so that an upgrade cannot change a study under way."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from rt.study.config.fields import Section

NEWEST_EDITION = 3
# For each edition, the defaults that it changed, with the values that they had before it.
_DEFAULTS_BEFORE: dict[int, dict[str, dict[str, Any]]] = {
    3: {
        "input": {"echo": 1, "echo_weights": "first_volume"},
        "model": {"censor_jump_mm": 0.0},
        "quality": {"feedback_sd_percent": 0.0, "feedback_hold_s": 0.0},
    },
}


def _unquoted(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.strip().isdecimal() else value


class RulesSettings(Section):
    """`edition` chooses the defaults and methods. docs/editions.md lists how they differ."""

    edition: Annotated[Literal[1, 2, 3], BeforeValidator(_unquoted)] = 3

    @property
    def is_named(self) -> bool:
        """Whether the study chose its edition, and so keeps it through upgrades."""
        return "edition" in self.model_fields_set

    @property
    def is_first(self) -> bool:
        """Whether the alarms, checks, masks and motion's blur are the first release's."""
        return self.edition == 1

    def is_before(self, edition: int) -> bool:
        """Whether the study goes without the methods that came with that edition."""
        return self.edition < edition


def sections_in_edition(settings: Section, rules: RulesSettings) -> dict[str, Section]:
    """The sections, by name, in which the edition has other defaults than the newest.

    Such a key still counts as unset, so that an entry of the list may choose another edition.
    """
    sections: dict[str, Section] = {}
    for edition in range(NEWEST_EDITION, rules.edition, -1):
        for name, defaults in _DEFAULTS_BEFORE.get(edition, {}).items():
            section = sections.get(name) or getattr(settings, name)
            unset = {k: v for k, v in defaults.items() if k not in section.model_fields_set}
            sections[name] = section.model_copy()
            vars(sections[name]).update(unset)
    return sections
