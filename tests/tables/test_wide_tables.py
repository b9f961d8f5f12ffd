import numpy as np
import pandas as pd
import pytest

from nfold_apps.errors import InputError
from nfold_apps.tables.wide_tables import as_printed, parse_body, unpivot


@pytest.mark.parametrize("drops_blanks", [False, True])
def test_unpivot_agrees_with_melt(drops_blanks):
    wide = pd.DataFrame([[1, np.nan, 3], [4, 5, np.nan]], ["a", "b"], ["x", "y", "z"])
    body = wide.to_numpy()
    is_kept = ~np.isnan(body) if drops_blanks else None
    long = unpivot(body, {"down": wide.index}, {"across": wide.columns}, is_kept)

    expected = wide.reset_index(names="down").melt("down", var_name="across")
    expected = expected.dropna() if drops_blanks else expected
    expected = expected.sort_values(["down", "across"], ignore_index=True)
    pd.testing.assert_frame_equal(pd.DataFrame({**long.labels, "value": long.values}), expected)
    assert list(wide.index[long.rows]) == list(expected["down"])


@pytest.mark.parametrize(
    ("frame", "starts_with_text"),
    [
        (pd.DataFrame({"x": [1]}, index=["a"]), False),
        (pd.DataFrame({"Unnamed: 0": ["a"], "x": [1]}), True),
        (pd.DataFrame([[None, "x"], ["a", 1]], dtype=object), True),
    ],
)
def test_labels_are_found_in_the_axes_or_among_the_cells(frame, starts_with_text):
    cells, _ = as_printed(frame, None, starts_with_text)
    assert cells.tolist() == [[None, "x"], ["a", 1]]


def test_a_bad_cell_is_reported_by_its_column():
    cells = np.array([["1", "2"], ["3", "oops"]], object)

    def parse(texts, where):
        if not all(text.isdigit() for text in texts):
            raise InputError(where)
        return texts.astype(float)

    def parse_rows(block):
        return parse_body(
            block,
            lambda flat: parse(flat, "somewhere"),
            lambda k: parse(block[:, k], f"column {k}"),
        )

    assert parse_rows(cells[:1]).tolist() == [[1, 2]]
    with pytest.raises(InputError, match="column 1"):
        parse_rows(cells)
