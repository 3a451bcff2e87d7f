"""A reason to doubt a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Doubt:
    """`cause` is a short, fixed name. `evidence` and `remedy` are whole sentences.

    If it is about some `components`, the evidence has {} where their numbers go.
    """

    cause: str
    evidence: str
    remedy: str = ""
    components: Sequence[int] = ()

    def text(self, numbers: Sequence[int] = ()) -> str:
        """The warning. `numbers` are those under which the user sees each component."""
        named = sorted(int(numbers[component]) for component in self.components)
        return f"{self.evidence.format(named) if named else self.evidence} {self.remedy}".strip()
