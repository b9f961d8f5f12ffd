"""The ranges of all cells and hidden totals, by the closed form or by the squeeze."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings
from nfold_apps.core.ranges.squeeze import Squeeze
from nfold_apps.core.ranges.system import Span
from nfold_apps.privacy.auditing.decomposable import closed_form
from nfold_apps.privacy.auditing.variables import Frames, Subject


class Findings:
    def __init__(
        self, subject: Subject, settings: Settings, clock: Clock, start: Array | None
    ) -> None:
        self.subject, self._settings = subject, settings
        self._squeeze: Squeeze | None = None
        self.total_labels, self.totals = subject.labels(np.zeros(0, int)), np.zeros(0, int)
        bounds = None
        if isinstance(subject, Frames):
            if len(subject.equations.first) > 1:
                self.total_labels, self.totals = subject.hidden_totals()
            if settings.method == "auto":
                bounds = closed_form(subject.release, subject.equations)
        if bounds is not None:
            self.span = Span(bounds, bounds, 0.0)
        else:
            self._squeeze = subject.squeeze(settings, clock, start)
            self._squeeze.settle(np.append(np.arange(subject.size), self.totals), clock)
            self.span = self._squeeze.span

    def witness(self, variable: int, side: str) -> pd.DataFrame:
        if self._squeeze is None:
            squeeze = self.subject.squeeze(self._settings, Clock())
            squeeze.span = self.span
            self._squeeze = squeeze
        return self.subject.witness(self._squeeze, variable, side)
