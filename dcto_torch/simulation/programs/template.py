"""Text with places for the variables' values. Nothing in it is ever executed."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from dcto_torch.errors import InputError

Setting = Mapping[str, float | str]

_FORMAT = re.compile(r"[<>^]?[+-]?#?0?(?P<width>\d{0,3})(?P<digits>\.\d{1,2})?(?P<kind>[deEfFgGs]?)")
_WORD = r"[^\W\d]\w*"
_BRACED = re.compile(rf"\{{\s*({_WORD})\s*(?::[^{{}}\s,]*)?\}}")
# difflib's ratio above which a word in braces is taken for a misspelt variable, not the deck's own.
_ALIKE = 0.8
# A field too narrow for this many is refused: it would move an input by a percent or more.
_FEWEST_DIGITS = 3
# CalculiX reads this many characters of a number, and drops the rest with its exponent.
_MOST_CHARACTERS = 20
# Of a variable's span over the runs: the most that writing it may change it by.
_MOST_ROUNDING = 0.01


@dataclass(frozen=True)
class Template:
    """Holds a `text` with placeholders for the variables. `label` says where it came from."""

    label: str
    text: str

    def filled(self, values: Setting) -> str:
        return _placeholder(list(values)).sub(lambda found: self._written(found, values), self.text)

    def used(self, names: Sequence[str]) -> set[str]:
        return {found[1] for found in _placeholder(names).finditer(self.text)}

    def unknown_words(self, names: Sequence[str]) -> Iterator[tuple[str, int]]:
        """Returns each word in braces that is no variable, with its line."""
        for found in _BRACED.finditer(self.text):
            if not _placeholder(names).fullmatch(found[0]):
                yield found[1], self._line(found)

    def lines(self, values: Setting) -> list[str]:
        """Returns the lines that have a placeholder, as they are written."""
        lines = (Template(self.label, line) for line in self.text.splitlines())
        return [line.filled(values) for line in lines if line.used(list(values))]

    def rounded(self, values: Setting) -> Setting:
        """Returns each number as it is written by the last placeholder that rounds it."""
        rounded = dict(values)
        for found in _placeholder(list(values)).finditer(self.text):
            text = self._written(found, rounded)
            rounded[found[1]] = values[found[1]] if isinstance(values[found[1]], str) else float(text)
        return rounded

    def require_room(self, runs: Sequence[Setting]) -> None:
        """Refuses a format that any of the `runs` overflows, or that rounds their differences away."""
        for found in {each[0]: each for each in _placeholder(list(runs[0])).finditer(self.text)}.values():
            name, written = found[1], [self._written(found, run) for run in runs]
            numbers = [value for run in runs if not isinstance(value := run[name], str)]
            if len(numbers) > 1 and (span := max(numbers) - min(numbers) or abs(numbers[0])):
                error, worst, text = max(
                    (abs(float(t) - x), x, t) for x, t in zip(numbers, written, strict=True)
                )
                if error > _MOST_ROUNDING * span:
                    raise InputError(
                        f"{self.label}, line {self._line(found)}: {found[0]} writes {worst:.7g} as "
                        f"{text.strip()}, so the program would not see the {name} that is meant. Give it "
                        "more digits, or use an e format."
                    )

    def _written(self, found: re.Match[str], values: Setting) -> str:
        try:
            return _formatted(value := values[found[1]], found[2] or "")
        except ValueError as fault:
            place = f"{self.label}, line {self._line(found)}"
            raise InputError(f"{place}: {found[0]} cannot hold {value!r}: {fault}.") from None

    def _line(self, found: re.Match[str]) -> int:
        return self.text.count("\n", 0, found.start()) + 1


def require_placeholders(templates: Sequence[Template], names: Sequence[str], elsewhere: str = "") -> None:
    """Refuses a variable that has no placeholder, and anything that looks like a slip for one.

    A deck's own parameter stands in braces too. It is told apart by being named outside them, here or
    `elsewhere`.
    """
    used = set().union(*(each.used(names) for each in templates))
    bare = _BRACED.sub(" ", "\n".join([*(each.text for each in templates), elsewhere]))
    folded, defined = {name.casefold(): name for name in names}, set(re.findall(_WORD, bare.casefold()))
    for template in templates:
        for word, line in template.unknown_words(names):
            near = [folded[each] for each in get_close_matches(word.casefold(), folded, 3, 0.6)]
            alike = [folded[each] for each in get_close_matches(word.casefold(), folded, 1, _ALIKE)]
            is_own = word.casefold() in defined
            if meant := [name for name in near if name not in used] or ([] if is_own else alike):
                raise InputError(
                    f'{template.label}, line {line}: "{word}" in braces is not a placeholder. Did you mean '
                    f'"{{{meant[0]}}}"? If it is the program\'s own, name it outside braces too, as in a '
                    "comment."
                )
    for name in (name for name in names if name not in used):
        advice = f'Write "{{{name}}}" in a template, or in an argument.'
        raise InputError(f'The program is never given "{name}". {advice}')


def _placeholder(names: Sequence[str]) -> re.Pattern[str]:
    # After the colon comes what can start a format, so that {name: 1} and {name:"a"} stay as they are.
    form = r"[<>^+#.\d-][^{}\s,]*|[a-zA-Z]"
    return re.compile(rf"\{{({'|'.join(map(re.escape, names)) or '(?!)'})(?::({form}))?\}}")


def _formatted(value: float | str, form: str) -> str:
    if (parts := _FORMAT.fullmatch(form)) is None:
        raise ValueError("that is not a format such as 10.4f or 12.5e")
    width = int(parts["width"] or 0)
    if isinstance(value, str):
        if parts["digits"] or parts["kind"] not in ("", "s"):
            raise ValueError("a category is text, which takes only a width")
        text = format(value, form)
    elif parts["kind"] == "d":
        if not float(value).is_integer():
            raise ValueError("it is not a whole number")
        text = format(int(value), form)
    elif parts["kind"] or parts["digits"]:
        text = format(float(value), form)
        if width and "." not in text and not form.lower().endswith(".0f"):
            text = format(_pointed(text.strip()), f"{form[0] if form[0] in '<^' else '>'}{width}")
    elif width:
        text = format(_fitted(float(value), width, True), f"{form[0] if form[0] in '<^' else '>'}{width}")
    else:
        text = _fitted(float(value), _MOST_CHARACTERS, False)
    if width and len(text) > width:
        raise ValueError(f'"{text}" overflows its width of {width}. Widen it, or give it fewer decimals')
    return text


def _fitted(value: float, width: int, is_field: bool) -> str:
    """Writes a number with every digit that fits.

    Outside a fixed field a whole number has no point, so it is an integer.
    """
    shorter = (f"{value:.{digits - 1}e}" for digits in range(17, _FEWEST_DIGITS - 1, -1))
    forms = [repr(value).removesuffix(".0"), *(f"{value:.{n}g}" for n in range(16, _FEWEST_DIGITS - 1, -1))]
    forms += [re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", each) for each in shorter]
    forms = list(map(_pointed, forms)) if is_field else forms
    fitting = [each for each in forms if len(each) <= width] or forms[:1]
    return min(fitting, key=lambda each: abs(float(each) - value))


def _pointed(text: str) -> str:
    """Gives a number a point. Fortran divides one that has none by a power of ten, as its format says."""
    return text if "." in text else re.sub(r"\d+", r"\g<0>.", text, count=1)
