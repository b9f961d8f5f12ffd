"""With a numba that we cannot use, answers stay the same, and there is one warning."""

import json

import families
import pytest
from helpers import python

from nfold_apps import privacy, transport

# Each job is large enough to want kernels, by another route.
INPUTS = """
tables, options = families.siting("opening", 60)
margins, cell = privacy.margins(families.long_table((50, 3, 3))), ("a1", "b1", "c1")
amounts, form = families.release("amounts", 70)
"""
JOBS = [
    "transport.solve(*families.transport('tariff', 300)).cost",
    "transport.solve(*tables, **options).cost",
    "privacy.audit(margins).cells.upper.tolist()",
    "int(privacy.audit(margins).witness(cell, 'upper')['count'].sum())",
    "privacy.entry_values(margins, cell)",
    "privacy.audit(amounts, sharp=False, **form).cells.verdict.tolist()",
    "len(privacy.protect(families.long_table((30, 30)), method='round', base=5).table)",
]
REPORTING = """
import json, warnings, families
from nfold_apps import core, privacy, transport
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    exec({!r})
print(json.dumps([answers, [str(w.message) for w in caught if w.category is RuntimeWarning]]))
"""
NO_IMPORT = "import sys; sys.modules['numba'] = None"
# Workers would have a sound numba, so these cases start none.
CHANGES = {
    "cache": "from numba.core.compiler import CompileResult; del CompileResult._reduce",
    "option": """
from numba.core import cpu
def finalize(self, flags, options, original=cpu.CPUTargetOptions.finalize):
    if "_nrt" in options:
        raise KeyError("Unrecognized options: _nrt")
    original(self, flags, options)
cpu.CPUTargetOptions.finalize = finalize
""",
}


def outcome(change, code, folder):
    no_workers = "import sys; sys.executable = ''"
    done = python("\n".join([no_workers, change, REPORTING.format(code)]), NUMBA_CACHE_DIR=folder)
    answers, warnings = json.loads(done.stdout)
    assert all("HiGHS takes their place" in warning for warning in warnings)
    return answers, len(warnings)


def test_highs_takes_over_where_numba_cannot_be_imported(tmp_path):
    code = f"""{INPUTS}
from nfold_apps.core.runtime import jit_fallback
from nfold_apps.transport.search import dispatch
dispatch.SETTINGS.small_routes, answers = 100, []
for job in {JOBS!r}:
    jit_fallback._causes.clear()  # So that each meets the failure in mid-course.
    answers.append(eval(job))
try:
    core.graver_basis([[1, 1]])
except RuntimeError as error:
    answers.append(str(error))
"""
    (*answers, error), warnings = outcome(NO_IMPORT, code, tmp_path)
    here = {"families": families, "privacy": privacy, "transport": transport}
    exec(INPUTS, here)
    assert (answers, warnings) == ([eval(job, here) for job in JOBS], len(JOBS))
    assert error.startswith("This needs compiled kernels, but numba failed (ModuleNotFoundError")


@pytest.mark.parametrize("change", CHANGES)
def test_what_highs_cannot_do_is_compiled_without_private_parts(tmp_path, change):
    code = "answers = core.graver_basis([[1, 1]]).tolist()"
    assert outcome(CHANGES[change], code, tmp_path) == ([[1, -1]], 1)


def test_highs_takes_over_where_the_intrinsics_cannot_be_made():
    change = "import sys; sys.modules['nfold_apps.core.lp.ipm.simd'] = None"
    code = "answers = transport.solve(*families.transport('tariff', 300)).cost"
    done = python(f"{change}\n{REPORTING.format(code)}")
    cost, (warning,) = json.loads(done.stdout)
    assert cost == transport.solve(*families.transport("tariff", 300)).cost
    assert "simd" in warning
