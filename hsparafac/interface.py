"""Spelling the options in a message as the user would type them.

A message names options and functions in backticks, in one neutral form:

- ``offset``, ``offset=100`` or ``gain, read_noise`` for options of the call that is running;
- ``rank_scan()`` or ``pmf(rotate="pure")`` for another function.

The `Interface` in use then spells ``offset=100`` as ``--offset 100`` on the command line, as
``Pretreatment(offset=100)`` for `parafac`, and unchanged for `analyse`. It also knows which
options it lacks, so that a warning can leave out the remedies that need them.
"""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

from .phrases import capitalised, listing

REFERENCE = re.compile(r"(?<![^\s(])`([^`\n]+)`(?!\w)")
_PRETREATMENT = {"offset", "dark", "scaling", "saturation", "despike", "missing", "bad_channels"}
_CAMERA = {"gain", "read_noise", "excess"}
_COMMANDS = {"parafac": "fit", "rank_scan": "rank"} | {
    name: name
    for name in ("analyse", "batch", "compress", "convert", "export", "pmf", "refine", "shifted")
}


class _Reference(NamedTuple):
    """The text between backticks. `function` is None for options of the running call."""

    text: str
    function: str | None
    options: dict[str, ast.expr | None]


class Interface:
    """Python in general, in which every reference can be typed as it stands."""

    def spell(self, message: str) -> str:
        """Spell every reference in a message. One that does not exist here is left as it is."""

        def spelled(match: re.Match[str]) -> str:
            reference = _parse(match[1])
            if reference is None:
                return match[0]
            return self._spelling(reference) or self._unavailable(reference)

        return REFERENCE.sub(spelled, message)

    def offers(self, message: str) -> bool:
        """Whether every reference in a message exists here."""
        references = filter(None, map(_parse, REFERENCE.findall(message)))
        return all(map(self._spelling, references))

    def remedy(self, alternatives: Iterable[str]) -> str:
        """Join those alternatives that exist here into one sentence, without spelling them."""
        offered = list(filter(self.offers, alternatives))
        if len(offered) > 1:
            offered[-1] = f"or {offered[-1]}"
        has_commas = any("," in REFERENCE.sub("", alternative) for alternative in offered)
        return capitalised(("; " if has_commas else ", ").join(offered) + ".") if offered else ""

    def _spelling(self, reference: _Reference) -> str | None:
        return f"`{reference.text}`"

    def _unavailable(self, reference: _Reference) -> str:
        return f"`{reference.text}`"


@dataclass(frozen=True)
class PythonCall(Interface):
    """A public function that has these `parameters`."""

    parameters: frozenset[str]

    def _spelling(self, reference: _Reference) -> str | None:
        names = set(reference.options)
        if reference.function is not None:
            return f"`{reference.text}`"
        if names <= self.parameters:
            return listing(f"`{_argument(*option)}`" for option in reference.options.items())
        if names <= _PRETREATMENT and "pretreatment" in self.parameters:
            arguments = (
                _argument(name, value or ast.Constant(...))
                for name, value in reference.options.items()
            )
            return f"`Pretreatment({', '.join(arguments)})`"
        if names <= _CAMERA and "sigma" in self.parameters:
            return "`sigma=EMCCDNoise(gain, read_noise)`"
        return "`register(cube)`" if reference.text == "register=True" else None


@dataclass(frozen=True)
class CommandLine(Interface):
    """A command. `flags` maps the Python name of each of its options to the flag."""

    flags: Mapping[str, str]

    def _spelling(self, reference: _Reference) -> str | None:
        options = reference.options
        if reference.function is None:
            words = [_flag(self.flags.get(name), value) for name, value in options.items()]
            if reference.text == 'constraints="nonnegative"' and "nonnegative" in self.flags:
                words = [self.flags["nonnegative"]]
            return listing(words) if all(words) else None
        if reference.function not in _COMMANDS:
            return None
        words = [_flag(f"--{name.replace('_', '-')}", value) for name, value in options.items()]
        return f"`{' '.join(['hsparafac', _COMMANDS[reference.function], *filter(None, words)])}`"

    def _unavailable(self, reference: _Reference) -> str:
        is_code = "=" in reference.text or reference.function is not None
        return f"`{reference.text}` (in Python)" if is_code else f"`{reference.text}`"


# The outermost public function or command that is running in this thread.
ACTIVE: ContextVar[Interface | None] = ContextVar("hsparafac_interface", default=None)


def current() -> Interface:
    """Return the interface that the user is using."""
    return ACTIVE.get() or Interface()


def _parse(text: str) -> _Reference | None:
    """Read a reference, or return None for other text in backticks."""
    try:
        call = ast.parse(f"options({text})", mode="eval").body
    except (SyntaxError, ValueError):
        return None
    if not isinstance(call, ast.Call):
        return None
    function = None
    if len(call.args) == 1 and isinstance(call.args[0], ast.Attribute):  # such as model.solutions
        return _Reference(text, text, {})
    if len(call.args) == 1 and isinstance(call.args[0], ast.Call):
        call = call.args[0]
        function, call.args = ast.unparse(call.func), []
    if not all(isinstance(argument, ast.Name) for argument in call.args):
        return None
    options: dict[str, ast.expr | None] = dict.fromkeys(map(ast.unparse, call.args))
    options |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    return _Reference(text, function, options)


def _argument(name: str, value: ast.expr | None) -> str:
    if value is None:
        return name
    if isinstance(value, ast.Constant) and isinstance(value.value, str):
        return f'{name}="{value.value}"'
    return f"{name}={ast.unparse(value)}"


def _flag(flag: str | None, value: ast.expr | None) -> str | None:
    """Spell one option of a command, or return None if it cannot take this value."""
    if flag is None or value is None:
        return flag
    try:
        literal = ast.literal_eval(value)
    except ValueError:
        return None
    if literal is True or literal is ...:
        return flag
    if literal is False:
        return flag.replace("--", "--no-", 1)
    return f"{flag} {shlex.quote(_command_value(literal))}"


def _command_value(value: object, separator: str = ",") -> str:
    """Spell a value. A sequence within a sequence is a mode of several dimensions."""
    if isinstance(value, dict):
        if all(isinstance(size, int) for size in value.values()):
            return ",".join(f"{name}={size}" for name, size in value.items())
        value = list(value.values())
    if isinstance(value, list | tuple):
        return separator.join(_command_value(item, "+") for item in value) or "none"
    return "none" if value is None else str(value)
