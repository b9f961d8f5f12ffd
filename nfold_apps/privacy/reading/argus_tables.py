"""Reading options from the metadata (.rda) of a tau-Argus table.

The keywords are those of the tau-Argus user's manual. We take the spanning variables, total codes,
statuses and hierarchies from the file, but not its protection levels. Options that the user
passes override the file's.
"""

from __future__ import annotations

from typing import Any, cast

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.reading.lookups import HierarchyEntry, hierarchy_entries
from nfold_apps.privacy.reading.options import ReleaseForm
from nfold_apps.privacy.release import Account
from nfold_apps.tables.frames import Table
from nfold_apps.tables.rda import ArgusMetadata
from nfold_apps.tables.wording import names_of, plain, shown

# The status that tau-Argus gives a secondary suppression.
_SECONDARY = "M"


def metadata_of(tables: list[Table]) -> list[ArgusMetadata]:
    """The metadata that came with these tables, once for each file."""
    found = (table.source.metadata for table in tables if table.source)
    return list({metadata.path: metadata for metadata in found if metadata}.values())


def with_stated_options(
    form: ReleaseForm, metadata: ArgusMetadata, account: Account
) -> ReleaseForm:
    """The user's options, completed by those that the metadata state."""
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
    count_variables = [v for v in metadata.variables if plain(v.name) in plain(columns["count"])]
    stated["integer"] = not any(
        v.has("NUMERIC") and not v.has("FREQUENCY") for v in count_variables
    )
    stated["total"] = {v.name: code for v in metadata.factors if (code := v.value("TOTCODE"))}
    stated["flags"] = {
        v.name: [metadata.unsafe_status, _SECONDARY] for v in metadata.having("STATUS")
    }
    hierarchies = hierarchy_entries(form.get("hierarchies")) or _hierarchy_files(metadata, account)
    if metadata.having("LOWERPL", "UPPERPL"):
        account.doubts.append(
            f"The protection levels in {metadata.path.name} are not applied. To judge by them, "
            "audit the table's JJ file."
        )
    account.facts.append(f"{metadata.path.name} names the columns, the totals and the statuses.")
    return cast(ReleaseForm, {**stated, **form, "columns": columns, "hierarchies": hierarchies})


def _hierarchy_files(metadata: ArgusMetadata, account: Account) -> list[HierarchyEntry]:
    """The .hrc files that the metadata name. They are sought in the metadata's folder.

    The stated path is that on the machine where the file was written, so only its name is used.
    """
    entries: list[HierarchyEntry] = []
    for variable in metadata.having("HIERCODELIST"):
        name = str(variable.value("HIERCODELIST")).replace("\\", "/").rpartition("/")[2]
        paths = [path for path in metadata.path.parent.iterdir() if plain(path.name) == plain(name)]
        if paths:
            entries.append((variable.name, paths[0]))
        else:
            account.doubts.append(
                f"{metadata.path.name} takes the hierarchy of {shown(variable.name)} from {name}, "
                f"which is not beside it. Pass that file with {option_names.hierarchies()}."
            )
    return entries
