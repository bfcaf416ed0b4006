"""What the names in a header mean."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from hdsa_tape.observations import dates, units, zones
from hdsa_tape.observations.csv_text import FORMULA_MARKS
from hdsa_tape.observations.numerals import Cell
from hdsa_tape.observations.request import Reference, Request
from hdsa_tape.observations.table import AXES, fold

REQUIRED = ("quantity", "value")
PERCENT_OF_VALUE = "% of value"
FRACTION_OF_VALUE = "fraction of value"
_FIRM = {
    "quantity": "quantity variable",
    **{axis: f"{axis} {axis}coordinate {axis}coord" for axis in AXES},
    "time": "time t",
    "value": "value measurement",
    "standard_deviation": "standarddeviation std stdev stddev sd sigma σ deviation",
}
_LIKELY = {
    "x": "easting utmx xutm",
    "y": "northing utmy yutm",
    "time": "elapsedtime elapsed timeelapsed",
    "date": "datetime timestamp dateandtime date",
    "station": "station stationid stationname well wellid wellname piezometer borehole sensor "
    "sensorid site siteno siteid sitename",
    "experiment": "experiment",
    "unit": "unit units uom valueunit valueunits",
    "time_unit": "timeunit timeunits",
}
"""Names that count only where no firm one does, the likeliest first."""
_MEANINGS = {word: (role, 0) for role, words in _FIRM.items() for word in words.split()} | {
    word: (role, rank)
    for role, words in _LIKELY.items()
    for rank, word in enumerate(words.split(), 2)
}
_DEGREES = re.compile(
    r"(?:dec(?:imal)?)?(longitude|long?|lng|latitude|lat)"
    r"(?:dd|deg(?:rees?)?|wgs84|va)?(?:[ewns]|east|west|north|south)?"
)
_REVERSED = re.compile(r"(?i)(?:[\W_]|deg|degrees?)(?:w|s|west|south)\W*$")
_OF_TIME = re.compile(r"(?i)step|time|since|after|dimension|utc|gmt|yy")
_ERROR = r"(?:err(?:or)?|sd|std|(?:st ?)?dev(?:iation)?|standard|sigma|σ|unc[a-z]*|noise)"
_RELATIVE = re.compile(
    rf"\b(?:rel(?:ative)?|frac(?:tional)?) ?(?:% )?{_ERROR}|{_ERROR} (?:% )?rel(?:ative)?\b"
    r"|(?:%|fraction) of (?:the )?(?:value|reading)|^(?:cv|rsd)\b"
)
_PERCENT = re.compile(rf"^% {_ERROR}|{_ERROR} (?:in )?%$")
_COUNTED_FROM = re.compile(r"(?i)(?<![a-z])(since|after|of)(?![a-z]).*")
_NUMBERED = re.compile(r" *([0-9]{1,9}) *([(\[].*[)\]])? *")
_BRACKETS = re.compile(r"[(\[].*[)\]]$")


@dataclass(frozen=True)
class Heading:
    """The name of a column.

    Attributes
    ----------
    text
        As the file has it.
    name, unit
        Its two parts: "x" and "m" for `x (m)` or `x_m`.
    suffixed
        Whether the unit stands without brackets, and so may be a part of the name.
    """

    text: str
    name: str
    unit: str = ""
    suffixed: bool = False

    @property
    def role(self) -> str:
        """Which of our columns this may be, or ""."""
        return (self.meaning() or ("",))[0]

    @property
    def degrees(self) -> str:
        """The axis, if this is a longitude or a latitude: "x" or "y", or else ""."""
        found = _DEGREES.fullmatch(key(self.name))
        if found is None:
            return ""
        return "x" if found[1].startswith(("lo", "ln")) else "y"

    @property
    def is_reversed(self) -> bool:
        """Whether these are degrees to the west or to the south."""
        return bool(self.degrees and _REVERSED.search(self.text))

    @property
    def time_unit(self) -> str:
        """The unit, if this is a column of times. It may be one of the words of the name."""
        if dates.is_since(self.unit):
            return self.unit
        if dates.is_since(self.text):
            return self.text
        if units.kind_of(self.unit) and not re.search(r"(?i)(?<![a-z])of$", self.name):
            return self.unit
        # A "day of year" is a day.
        parts = (self.name, "" if self.suffixed else self.unit)
        name, unit = (_COUNTED_FROM.sub("", part) for part in parts)
        # A number may be a factor, as in "time (10 s)".
        found = "" if re.search(r"\d", name + unit) else units.time_in(f"{name} {unit}")
        return found or parts[1]

    def deviation_unit(self, values: Heading) -> str:
        """Return the unit, if this is the deviation of these values. It may be a relative one."""
        if self.unit and (units.has_dimension(self.unit) or self.unit == values.unit != "%"):
            return self.unit
        name = self.name.removeprefix(f"{values.name}_")
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{name} {self.unit}").lower()
        words = re.sub(r"%|per ?cent(age)?|(?<![a-z])(pct|perc)(?![a-z])", " % ", words)
        words = " ".join(re.findall(r"%|[^\W_]+", words))
        if _RELATIVE.search(words) or re.match(r"(?i)(% ?)?rel", self.unit):
            return PERCENT_OF_VALUE if "%" in words else FRACTION_OF_VALUE
        return "%" if _PERCENT.search(words) or units.same(self.unit, "%") else self.unit

    def restated(self, reference: Reference) -> Heading:
        """Return the heading with the unit that the user adds to its name or its number."""
        asked = heading(str(reference))
        numbered = _NUMBERED.fullmatch(str(reference))
        extended = key(asked.name) == key(self.name) and asked.unit.startswith(self.unit)
        return replace(self, unit=asked.unit) if asked.unit and (numbered or extended) else self

    def meaning(self) -> tuple[str, int] | None:
        """Return which of our columns this is, and a rank: 0 is certain, and higher is less so."""
        if self.suffixed and (whole := _MEANINGS.get(key(self.text))):
            return whole
        if not (found := _MEANINGS.get(key(self.name))):
            return None
        role, rank = found
        kind = units.kind_of(self.unit)
        if role == "time" and kind != "time" and (self.suffixed or len(self.name) == 1):
            unknown = self.unit if self.name == "T" else re.search(r"(?i)°|deg|ts-?\d", self.unit)
            if kind or (unknown and not _OF_TIME.search(self.unit)):
                return None  # a temperature or a transmissivity
        if self.suffixed and role != "time" and self.unit.lower() == "min":
            return None  # a minimum
        if self.suffixed and role in AXES and kind != "length":
            return None
        return role, rank or int(self.suffixed)

    def likeness(self, name: str) -> int:
        """Return how well a name fits: 0 if not at all, and more the more exactly it does."""
        asked = heading(name)
        tests = (
            name.strip() == self.text,
            fold(name) == fold(self.text),
            name.strip() == self.name,
            fold(name) == fold(self.name),
            bool(key(name)) and key(name) in (key(self.text), key(self.name)),
            # The user may add a unit that the file does not state.
            fold(asked.name) == fold(self.name)
            and (units.same(asked.unit, self.unit) or not (self.unit or asked.suffixed)),
            fold(asked.name) == fold(self.name) and asked.unit.startswith(self.unit + " "),
        )
        return len(tests) - tests.index(True) if any(tests) else 0


def key(name: str) -> str:
    """Return a name's letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", fold(name))


def text_of(cell: Cell) -> str:
    """Return a cell as a name."""
    name = cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_MARKS) else name


@lru_cache(4096)
def heading(cell: Cell) -> Heading:
    """Split a header's cell into a name and a unit."""
    text = " ".join(text_of(cell).split())
    if len(text) > 100:
        return Heading(text, text)
    plain = text.replace("（", "(").replace("）", ")")
    if found := _BRACKETS.search(plain):
        return Heading(text, plain[: found.start()].strip(), units.tidy(found[0]))
    for gap in re.finditer(r"[ _]in[ _]|[ _/,]+", text):
        if gap.start() and units.kind_of(unit := units.tidy(text[gap.end() :])):
            return Heading(text, text[: gap.start()], unit, suffixed=True)
        rest = text[gap.end() :]
        dated = _MEANINGS.get(key(text[: gap.start()]), ("",))[0] in ("time", "date")
        if dated and rest and zones.named_in(f"({rest})") == rest:
            return Heading(text, text[: gap.start()], rest, suffixed=True)
    return Heading(text, text)


def find(headings: Sequence[Heading], reference: Reference) -> list[int]:
    """Return the columns that fit a name or a number best: one, unless it is absent or twofold."""
    if isinstance(reference, str):
        scores = [one.likeness(reference) for one in headings]
        if best := max(scores, default=0):
            return [i for i, score in enumerate(scores) if score == best]
        if not (numbered := _NUMBERED.fullmatch(reference)):
            return []
        reference = numbered[1]
    return [int(reference)] if 0 <= int(reference) < len(headings) else []


def is_complete(cells: Sequence[Cell]) -> bool:
    """Return whether a row names the quantity and the value in our own words."""
    meanings = {heading(cell).meaning() for cell in cells}
    return all((role, 0) in meanings for role in REQUIRED)


def known_names(cells: Sequence[Cell], request: Request) -> Iterator[int]:
    """Yield the place of each cell that names one of our columns, or one that the user names."""
    asked = [r for parts in request.columns.values() for r in parts if isinstance(r, str)]
    asked += [name for name in request.components if isinstance(name, str)]
    names = {key(heading(name).name) for name in (*asked, request.quantity or "")} - {""}
    # Stations may be numbers, and the dates beside them may have no heading.
    numbered = len(cells) > 2 and all(text_of(cell) in request.stations for cell in cells[1:])
    if numbered and not text_of(cells[0]):
        yield from range(1, len(cells))
        return
    for place, cell in enumerate(cells):
        if isinstance(cell, str) and any(map(str.isalpha, cell[:100])):
            one = heading(cell)
            is_place = request.crs is not None and one.degrees
            if one.meaning() or key(one.name) in names or one.name in request.stations or is_place:
                yield place
