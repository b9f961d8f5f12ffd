"""Numbers in titles and footnotes, which may give a hidden figure away.

Every number is replaced by the mark, unless its context shows that it is a date, an age, a
reference or part of a name. The rule does not look at the hidden figures: a mark that stood only
where a number equals one of them would tell of that figure.
"""

from __future__ import annotations

import re

from nfold_apps.privacy.protecting.confidential import MARK

_YEAR = r"(?:19|20)\d\d"
_MONTH = (
    r"(?:Jan(?:uary)?|Feb(?:ruary)?|Mar(?:ch)?|Apr(?:il)?|May|June?|July?|Aug(?:ust)?"
    r"|Sep(?:t|tember)?|Oct(?:ober)?|Nov(?:ember)?|Dec(?:ember)?)"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_REFERENCE = r"(?i:tab(?:le(?:au)?|la|ella|el(?:le)?)|figure|annex|appendix|sheet|(?:foot)?note)"
_HARMLESS = (
    rf"{_YEAR}-\d\d-\d\d|\d{{1,2}}[./]\d{{1,2}}[./]{_YEAR}",
    rf"{_DAY} {_MONTH}\b|{_MONTH} {_DAY}, (?={_YEAR})",
    rf"(?P<year>{_YEAR})(?:[/\u2013-](?:{_YEAR}|\d\d))?",
    # "Table 2.1: Wards", but not "Note 3 cases were late".
    rf"{_REFERENCE} ?\d+(?:[.-]\d+)*[a-z]?(?=[:.)\]]|$| [-\u2013A-Z])",
    r"(?i:age[ds]?) (?:under |over )?\d+(?: ?(?:to|[-\u2013]) ?\d+)?",
    r"(?i:per) 1[0, ]*0|000s?",
    # The number of a footnote, where it starts the note or is in square brackets.
    r"^\(?\d{1,2}[.)](?= )|\[\d{1,2}\]",
    # Q3, NUTS2, COVID-19.
    r"(?!N\d)[A-Z]+\d+|[A-Z]{3,}-\d+",
)
_NUMBER = (
    r"\d+(?:[.,]\d+)*|\b(?i:one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve"
    r"|(?:thir|four|fif|six|seven|eigh|nine)teen|(?:twen|thir|for|fif|six|seven|eigh|nine)ty)\b"
)
_TOKEN = re.compile(
    rf"(?P<harmless>(?<![^\W_])(?:{'|'.join(_HARMLESS)})(?![.,]?\d| ?%))|(?:{_NUMBER})"
)


def without_figures(text: str) -> str:
    return _TOKEN.sub(lambda found: found["harmless"] or MARK, text)


def years_in(text: str) -> set[int]:
    """The numbers that `without_figures` takes for years."""
    return {int(found["year"]) for found in _TOKEN.finditer(text) if found["year"]}
