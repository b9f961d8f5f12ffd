"""Statistical disclosure control of tables, by cell suppression or controlled rounding.

The terms are those of Hundepool and others, Handbook on Statistical Disclosure Control (2010).
The steps, in their order:

- microdata.py reads the input, with given_totals.py and input_warnings.py as checks on it;
- value_columns.py and summed_table.py read its amounts, as the responses of responses.py;
- own_table.py reads one that came with its totals, with given_factors.py and given_sums.py;
- layout.py adds the totals, which gives a `ConfidentialTable`; jj_problem.py reads one as it is;
- contributions.py, sensitivity_rules.py and requirements.py find the primaries and their levels;
- suppression.py, with guards.py, chooses the secondaries; or rounding.py rounds;
- row_order.py puts the rows in an order that discloses nothing;
- proof.py and guard_proof.py audit the table as it is printed;
- page.py, with given_rows.py and free_text.py, puts it in the user's layout;
- page_proof.py and second_reading.py audit the file that is written so.
"""
