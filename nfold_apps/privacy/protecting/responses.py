"""Responses: who contributes how much, in the one form that the sensitivity rules read.

A record is one response. A row of long counts is one for all the people whom it counts. A row of a
summed table is one for each listed contribution, and one for the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from nfold_apps.core.arrays import Array


@dataclass(frozen=True)
class Responses:
    """Arrays run over the responses."""

    # What the response belongs to: a row of the input at first, and then a cell or a figure.
    places: Array
    # The contributor's number. The responses of one contributor are added up within a figure.
    contributors: Array
    # What it adds to its figures, after any sampling weight.
    amounts: Array
    # The absolute amount before that weight. The response stands for units of this size, as many as
    # make up its amount. A size of 0 says that it is never among the largest.
    sizes: Array
    # How many respondents it is. Only those that no other response shares may be several.
    respondents: Array
    # Whether they have waived their protection.
    has_waiver: Array

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, which: Array) -> Responses:
        return Responses(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list[Responses]) -> Responses:
        return cls(
            *(
                np.concatenate([getattr(part, field.name) for part in parts])
                for field in fields(cls)
            )
        )
