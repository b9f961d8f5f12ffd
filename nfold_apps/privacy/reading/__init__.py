"""From the files and frames that agencies publish to a checked Release.

`releases.read_release` is the entry point, and `frames.read_frames` runs the steps in order.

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
fact, doubt
    A sentence on how the release was read, and a warning that it may have been misread.
"""
