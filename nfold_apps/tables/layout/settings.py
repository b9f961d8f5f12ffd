"""The bounds on the search for a table's layout."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class DetectionSettings:
    """How far the rules look. Larger values cover odder files, but take longer."""

    # The header is sought among so many first rows, which also give the table's usual width.
    sample_rows: int = 200
    # Notes are sought among so many last rows.
    max_note_lines: int = 2_000
    # A header of more rows would risk taking in rows of the body.
    max_header_rows: int = 4
    # More headings in a row are taken for blank rows of data.
    max_heading_depth: int = 3


SETTINGS = DetectionSettings()
