"""A reason to doubt a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import CodedWarning


@dataclass(frozen=True)
class Doubt:
    """`code` is that of its warning. `evidence` and `remedy` are whole sentences.

    If it is about some `components`, the evidence has {} where their numbers go.
    """

    code: str
    evidence: str
    remedy: str = ""
    components: Sequence[int] = ()

    def warning(self, numbers: Sequence[int] = ()) -> CodedWarning:
        """`numbers` are those under which the user sees each component."""
        named = sorted(int(numbers[component]) for component in self.components)
        evidence = self.evidence.format(named) if named else self.evidence
        return CodedWarning(self.code, f"{evidence} {self.remedy}".strip())
