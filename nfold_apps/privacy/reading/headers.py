"""Keyword patterns for what a column's header suggests that it holds, in several languages.

A header is weak evidence, so callers combine it with what the column's contents show.
"""

from __future__ import annotations

import re
from collections.abc import Hashable

from nfold_apps.tables.vocabulary import folded

# Each pattern is searched in the header's words, as `folded` leaves them.

# The cell value itself.
COUNT = r"^(n|counts?|freq|frequency|value|obs value|observation|number|anzahl|wert|valeur|valor)$"
# Figures that are worked out from the count, and so are never the count themselves.
DERIVED = (
    r"%|percent|prozent|pourcent|porcent|procent|\b(pct|pc|perc|rates?|ratio|share|prop|proportion"
    r"|mean|median|average|avg|per|ci|lcl|ucl|se|moe|confidence|standard error|taux|tasa|anteil)\b"
)
# Those that are surely a percentage, and surely a quotient. "Deaths per year" is neither.
PERCENT = r"%|percent|prozent|pourcent|porcent|procent|\b(pct|pc|perc)\b"
RATIO = PERCENT + r"|\b(rates?|ratio|share|prop|proportion|taux|tasa|anteil|per \d+k?)\b"
# Any quantity other than the count.
MEASURE = DERIVED + r"|\b(pop|population|denominator|base|exposure|weight)\b"
# A running total, from which each figure follows by subtraction.
CUMULATIVE = r"\b(cum|cumul\w*|kumul\w*|acumul\w*|running|ytd|to date)\b"
# The code and the name of a category. The endings cover headers such as LAD21CD and LAD21NM.
CODE = r"\b(codes?|cd|ids?|key|fips|iso|kod[e]?|codigo|codice|nr|ref)\b|(\bno|code|\d\dcd)$"
NAME = r"\b(names?|nm|labels?|titles?|description|desc|nom|libelle|nombre|naam)\b|(name|\d\dnm)$"
# Columns of numbers that are labels.
NUMBERED_LABEL = (
    CODE + r"|\b(years?|yr|quarter|qtr|month|week|day|period|date|age|wave|grade|class|band|decile"
    r"|quintile|jahr|annee|ano|jaar|level|coordinate|decimals)\b"
)
NEVER_COUNT = rf"{DERIVED}|^(?:{NUMBERED_LABEL})$"
# The status of a cell; and that or any other annotation.
FLAG = r"\b(flags?|status|symbols?|disclosure|suppress\w*|conf|marker|markering)\b"
NOTE = FLAG + r"|\b(notes?|footnotes?|comments?|remarks?|source|level|agglvl|bemerkung\w*|notas?)\b"
# A column that says by what a total is broken down.
CATEGORY = (
    r"\b(categor(y|ies)|breakdowns?|characteristics?|variables?|domain|topic|dimension|attribute"
    r"|demographic|stratifi\w+|disaggregation|merkmal|heading|section)\b"
)
# Kinds of classification whose names usually nest.
_NESTING = (
    r"\b(country|nation|state|province|region|county|district|authority|la|lad|municipality|borough"
    r"|city|town|ward|parish|village|tract|area|msoa|lsoa|nuts\d?|land|kreis|gemeinde|commune"
    r"|departement|provincia|municipio)\b",
    r"\b(sub ?)?(sector|section|division|industry)\b",
)
# Each pattern lists names for one factor.
_SYNONYMS = (r"\b(sex|gender|geschlecht|sexe|sexo)\b", r"\b(age|alter|edad)\b")


def reads_as(pattern: str, name: Hashable) -> bool:
    """Whether a header matches a pattern, such as those above."""
    return bool(re.search(pattern, _words(name)))


def name_one_thing(one: Hashable, other: Hashable) -> bool:
    """Whether two names suggest a code and its name, or two spellings of one factor."""
    stems = [re.sub(f"{CODE}|{NAME}", "", _words(name)).strip() for name in (one, other)]
    return stems[0] == stems[1] or any(reads_as(k, one) and reads_as(k, other) for k in _SYNONYMS)


def suggest_nesting(one: Hashable, other: Hashable) -> bool:
    """Whether two headers name different tiers of one kind of classification."""
    matches = [[re.search(kind, _words(name)) for name in (one, other)] for kind in _NESTING]
    # The words must differ: "home region" and "work region" are crossed factors.
    return any(a and b and a[0] != b[0] for a, b in matches)


def _words(name: Hashable) -> str:
    """The header in folded form, with camelCase split into words."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)))
