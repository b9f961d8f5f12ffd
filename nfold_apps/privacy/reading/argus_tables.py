"""The options that a tau-Argus .rda file states for its table. The user's own come first."""

from __future__ import annotations

from typing import Any, cast

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.lookups import entries_of
from nfold_apps.privacy.reading.options import Form
from nfold_apps.privacy.release import Account
from nfold_apps.tables.frames import Table
from nfold_apps.tables.rda import Metadata
from nfold_apps.tables.wording import names_of, plain, shown

# The status that tau-Argus gives a secondary suppression.
_SECONDARY = "M"


def metadata_of(tables: list[Table]) -> list[Metadata]:
    found = (table.source.metadata for table in tables if table.source)
    return list({own.path: own for own in found if own}.values())


def with_stated_options(form: Form, metadata: Metadata, account: Account) -> Form:
    stated: dict[str, Any] = {"factors": [variable.name for variable in metadata.factors]}
    columns = {plain(ours): yours for ours, yours in (form.get("columns") or {}).items()}
    if "count" not in columns:
        names = [variable.name for variable in metadata.figures]
        if len(names) != 1:
            example = option_names.count_column('"your name"')
            raise InputError(
                f"{metadata.path.name} has the figures {names_of(names) or 'of no column'}. Name "
                f"the one to audit, as in {example}."
            )
        columns["count"] = names[0]
    counted = [v for v in metadata.variables if plain(v.name) in plain(columns["count"])]
    stated["integer"] = not any(v.has("NUMERIC") and not v.has("FREQUENCY") for v in counted)
    stated["total"] = {v.name: code for v in metadata.factors if (code := v.value("TOTCODE"))}
    stated["flags"] = {
        v.name: [metadata.unsafe_status, _SECONDARY] for v in metadata.having("STATUS")
    }
    hierarchies = entries_of(form.get("hierarchies"))
    for variable in [] if hierarchies else metadata.having("HIERCODELIST"):
        name = str(variable.value("HIERCODELIST")).replace("\\", "/").rpartition("/")[2]
        beside = [
            path for path in metadata.path.parent.iterdir() if plain(path.name) == plain(name)
        ]
        hierarchies += [(variable.name, path) for path in beside[:1]]
        if not beside:
            account.doubts.append(
                f"{metadata.path.name} takes the hierarchy of {shown(variable.name)} from {name}, "
                f"which is not beside it. Pass that file with {option_names.hierarchies()}."
            )
    if metadata.having("LOWERPL", "UPPERPL"):
        account.doubts.append(
            f"The protection levels in {metadata.path.name} are not applied. To judge by them, "
            "audit the table's JJ file."
        )
    account.facts.append(f"{metadata.path.name} names the columns, the totals and the statuses.")
    return cast(Form, {**stated, **form, "columns": columns, "hierarchies": hierarchies})
