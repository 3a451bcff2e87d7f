"""What `analyse` found, each with its evidence."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

from .. import interface
from ..phrases import plural

GIVEN, METADATA, ESTIMATED, UNKNOWN = "given", "metadata", "estimated", "unknown"
# How findings are shown, where that differs from their names, and the units of their values.
_LABELS = {"ceiling": "saturation", "excess": "excess noise", "transmitted": "transmitted light"}
_UNITS = {
    "offset": "count",
    "gain": "count",
    "read_noise": "count",
    "ceiling": "count",
    "drift": "pixel",
    "mask": "pixel",
}
_SUFFIXES = {"gain": " per photoelectron", "crosstalk": " %"}
_LABEL_WIDTH, _LINE_WIDTH = 19, 100


@dataclass(frozen=True)
class Finding:
    """One thing that `analyse` found, or was told.

    Attributes
    ----------
    source
        "given", "metadata" or "estimated"; or "unknown", with the `value` None.
    doubtful
        Whether it is unknown, is only a bound, or is far from what the data suggest.
    error
        For some estimates, the distance within which the truth lies in 95 % of the cases.
    """

    value: Any
    source: str
    evidence: str
    doubtful: bool = False
    error: float | None = None

    @property
    def shown(self) -> str:
        """The value in words."""
        if self.source == UNKNOWN:
            return "unknown"
        if isinstance(self.value, bool):
            return "yes" if self.value else "no"
        if isinstance(self.value, tuple):
            return ", ".join(map(str, self.value)) or "none"
        if isinstance(self.value, float):
            return f"{self.value:g}"
        return "none" if self.value is None else str(self.value)

    def __str__(self) -> str:
        return _with_evidence(self.shown, self.evidence)


def _with_evidence(value: str, evidence: str) -> str:
    """Join them so that no full stop between two numbers reads as a decimal point."""
    if value[-1:].isdigit() and evidence[:1].isdigit():
        return f"{value} ({evidence.removesuffix('.')})."
    return f"{value}. {evidence}"


def estimated(value: Any, evidence: str, doubtful: bool = False) -> Finding:
    return Finding(value, ESTIMATED, interface.current().spell(evidence), doubtful)


def unknown(evidence: str) -> Finding:
    return Finding(None, UNKNOWN, interface.current().spell(evidence), True)


def given(value: Any) -> Finding:
    return Finding(value, GIVEN, "As given.")


def labelled_line(label: str, text: str) -> str:
    """Wrap a text for a terminal, with its label in a column on the left."""
    return textwrap.fill(
        text,
        _LINE_WIDTH,
        initial_indent=f"{label:<{_LABEL_WIDTH}}",
        subsequent_indent=" " * _LABEL_WIDTH,
        break_long_words=False,
        break_on_hyphens=False,
    )


class Findings(dict[str, Finding]):
    """The findings by name, in the order in which they were found."""

    def value(self, name: str, otherwise: Any = None) -> Any:
        """A finding's value, if it has one."""
        return otherwise if name not in self or self[name].value is None else self[name].value

    @staticmethod
    def label(name: str) -> str:
        """What users see in place of a finding's name."""
        return _LABELS.get(name, name.replace("_", " "))

    def value_text(self, name: str) -> str:
        """A finding's value with its unit."""
        if (finding := self[name]).value is None:
            return finding.shown
        unit = f" {plural(_UNITS[name], finding.value)}" if name in _UNITS else ""
        return f"{finding.shown}{unit}{_SUFFIXES.get(name, '')}"

    def as_text(self) -> dict[str, str]:
        """Each finding's value, unit and evidence, by the label that users see."""
        return {
            self.label(name): _with_evidence(self.value_text(name), finding.evidence)
            for name, finding in self.items()
        }

    def __repr__(self) -> str:
        return "\n".join(labelled_line(label, text) for label, text in self.as_text().items())
