"""The footnotes and legends below a table."""

from __future__ import annotations

import re

import pandas as pd

from nfold_apps.tables.layout.cell_kinds import has_number, is_entry, is_flag, is_mark
from nfold_apps.tables.layout.settings import SETTINGS
from nfold_apps.tables.wording import warn

_NOTE_WORDS = (
    r"(data )?sources?|(foot)?notes?|key|(symbol )?legend|caveats?|how to cite|special values?"
    r"|quellen?|anmerkung(en)?|hinweise?|zeichenerklärung|fuentes?|fonte|notas?|remarques?|champ"
    r"|lecture|bron|källa|kilde|lähde|źródło"
)
# How agencies open their notes: with a rule, a keyword, or a symbol that is then explained.
_NOTE_OPENING = re.compile(
    rf"(?i)[-=_]{{3,}}$|©|({_NOTE_WORDS})(\(s\))?\s*\d*\s*:"
    r"|(\[\w+( \d+)?\]|[*†‡]+|\.\.)\s*[=:]?\s*[^\W\d]+ \w|\S{1,3} = [^\W\d]"
)
_LONE_KEYWORD = re.compile(rf"(?i)({_NOTE_WORDS})$")

LEGEND_TITLE = re.compile(rf"(?i)({_NOTE_WORDS}|(available|observation) flags|symbols):?$")


def notes_start(body: pd.DataFrame, name: str) -> int:
    """The position of the first row of footnotes, or the body's length if there are none.

    Rows are scanned upwards until one holds figures or marks. The notes start at the topmost
    scanned row that opens like a note, follows an empty line or is a sentence. The last two cases
    give a warning.
    """
    start = _legend_start(body)
    is_explicit = True
    for row in range(start - 1, max(start - SETTINGS.max_note_lines, 0), -1):
        first, *others = body.iloc[row].dropna()
        has_marks = any(map(is_mark, others)) and all(map(is_entry, others))
        if has_marks and not _LONE_KEYWORD.match(first.rstrip(": ")):
            break
        word_counts = [len(text.split()) for text in (first, *others)]
        opens_note = bool(_NOTE_OPENING.match(first) or (not others and _LONE_KEYWORD.match(first)))
        is_prose = max(word_counts) >= 3 and all(len(text) > 4 for text in others)
        if others and not opens_note and (has_number(others) or not is_prose):
            break
        follows_gap = body.index[row] > body.index[row - 1] + 1 and re.search("[ :#]", first)
        is_sentence = sum(word_counts) >= 4 and (first, *others)[-1].endswith(".")
        if opens_note or ((not others or word_counts[0] >= 3) and (follows_gap or is_sentence)):
            start = row
            is_explicit = opens_note
    if not is_explicit:
        note = body.iloc[start].dropna().iloc[0]
        warn(f"{name}: read line {body.index[start]} on as notes: {note!r}")
    return start


def _legend_start(body: pd.DataFrame) -> int:
    """Where a legend of two columns starts, as in ": | not available", or the body's length.

    Such rows could be data, so a legend needs a title, or an empty line before a symbol.
    """
    start = len(body)
    has_explanation = False
    for row in range(len(body) - 1, max(len(body) - SETTINGS.max_note_lines, 0), -1):
        first, *others = dict.fromkeys(body.iloc[row].dropna())
        if others:
            is_words = " " in others[0] or len(others[0]) > 4
            is_symbol = is_mark(first) and not first[0].isalnum()
            # Such as "s:", which no label of a row looks like.
            is_symbol |= first.endswith(":") and (is_mark(first[:-1]) or is_flag(first[:-1]))
            explains = len(others) == 1 and others[0][0].isalpha()
            if not explains or not (is_symbol or (is_words and is_flag(first))):
                break
            has_explanation = True
            follows_gap = body.index[row] > body.index[row - 1] + 1
            if is_symbol and follows_gap and (" " in others[0] or not is_mark(others[0])):
                start = row
        elif has_explanation and LEGEND_TITLE.match(first):
            start = row
    return start
