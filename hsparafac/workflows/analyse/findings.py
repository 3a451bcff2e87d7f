"""What `analyse` found, each with its evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

GIVEN, METADATA, ESTIMATED, UNKNOWN = "given", "metadata", "estimated", "unknown"


@dataclass(frozen=True)
class Finding:
    """`source` is "given", "metadata" or "estimated"; or "unknown", with the `value` None.

    It is `doubtful` if it is unknown, only a bound, or far from what the data suggest.
    An estimate may have an `error`: the distance within which the truth lies in 95 % of the cases.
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
            return "cannot be told"
        if isinstance(self.value, bool):
            return "yes" if self.value else "no"
        if isinstance(self.value, tuple):
            return ", ".join(map(str, self.value)) or "none"
        if isinstance(self.value, float):
            return f"{self.value:g}"
        return "none" if self.value is None else str(self.value)

    def __str__(self) -> str:
        return f"{self.shown}. {self.evidence}"


def estimated(value: Any, evidence: str, doubtful: bool = False) -> Finding:
    return Finding(value, ESTIMATED, evidence, doubtful)


def unknown(evidence: str) -> Finding:
    return Finding(None, UNKNOWN, evidence, True)


def given(value: Any) -> Finding:
    return Finding(value, GIVEN, "As given.")


class Findings(dict[str, Finding]):
    """By name, in the order in which they were found."""

    def value(self, name: str, otherwise: Any = None) -> Any:
        """A finding's value, if it has one."""
        return otherwise if name not in self or self[name].value is None else self[name].value

    def in_words(self) -> dict[str, str]:
        return {name.replace("_", " "): str(own) for name, own in self.items()}

    def __repr__(self) -> str:
        return "\n".join(f"{name:<14}{line}" for name, line in self.in_words().items())
