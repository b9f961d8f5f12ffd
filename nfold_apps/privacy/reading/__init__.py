"""From the files and frames that agencies publish to a checked Release.

`releases.read_all` is the entry point. docs/architecture.md lists the steps.

Terms used throughout:

factor
    A spanning variable of the table. Its finest categories are its *levels*.
frame
    One published table, in long form: a row for each cell or marginal total.
figure, mark
    A printed number, and a symbol that is printed in its place.
feasibility interval
    The values that a cell can take, given the whole release. This package finds only the a priori
    bounds and the additivity relations; the audit computes the intervals from them.
measure
    A quantity that a table gives for each cell, such as firms or their staff.
fact, doubt, objection
    A sentence on how the release was read, a warning that it may have been misread, and a reason
    why it cannot be called safe.
alternative
    Another plausible reading, which the audit tries too.
"""
