"""The flags of the CF conventions: an array of codes, and a word for what each of them means."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from femfg.arrays import Mask
from femfg.case.remarks import doubt, note
from femfg.data.tables.cells import listing
from femfg.data.tables.conventions import Variable, Variables
from femfg.data.tables.request import Request

_BAD = (
    r"bad|fail|invalid|missing|no.?data|non.?functional|suspect|question|outside|out.of|outlier"
    r"|interpolat|estimat|fill|error|mask|reject|spike|poor|occluded|lost"
)
_GOOD = r"good|valid|\bok\b|pass|nominal|normal|accept|best|measured"
_DENIED = re.compile(r"(?:not|non|no|un|ab) ?(.+)")


def is_status(variable: Variable) -> bool:
    keys = variable.attributes.keys()
    return "flag_meanings" in keys and bool(keys & {"flag_values", "flag_masks"})


def applies(name: str, chosen: Collection[str], contents: Variables) -> bool:
    """Unless only other arrays name it as theirs."""
    owners = {
        owner
        for owner, variable in contents.items()
        if name in str(variable.attributes.get("ancillary_variables", "")).split()
    }
    return not owners or not owners.isdisjoint(chosen)


def bad_by_status(
    name: str, attributes: Mapping[str, object], codes: np.ndarray, request: Request
) -> Mask:
    """The entries that were not measured, or not well. A meaning that says neither is named."""
    place, bad = f'{request.source}: the flag "{name}"', np.zeros(codes.shape, bool)
    if (marks := _marks(attributes, codes)) is None:
        doubt(f"{place} is not used, as its codes do not match its flag_meanings.")
        return bad
    verdicts = {meaning: _is_good(meaning) for meaning, where in marks.items() if where.any()}
    if faults := [meaning for meaning, good in verdicts.items() if good is False]:
        bad = np.any([marks[meaning] for meaning in faults], axis=0)
        note(f"{place} sets {bad.sum():,} of {bad.size:,} readings aside, as {listing(faults)}.")
    if unclear := [meaning for meaning, good in verdicts.items() if good is None]:
        doubt(f"{place} calls readings {listing(unclear)}, and they are used. Mask any bad ones.")
    return bad


def _marks(attributes: Mapping[str, object], codes: np.ndarray) -> dict[str, Mask] | None:
    """Where each meaning holds: the bits under its mask, if it has one, equal its value."""
    meanings = str(attributes["flag_meanings"]).split()
    try:
        masks = _integers(attributes.get("flag_masks", [-1] * len(meanings)))
        values = _integers(attributes.get("flag_values", masks))
        known = np.isfinite(codes := codes.astype(float))
        bits = np.where(known, codes, 0).astype(np.int64)
        return {
            meaning: known & (bits & mask == value)
            for meaning, mask, value in zip(meanings, masks, values, strict=True)
        }
    except (TypeError, ValueError):
        return None


def _integers(entry: object) -> np.ndarray:
    listed = re.findall(r"-?\d+", entry) if isinstance(entry, str) else entry
    return np.array(listed, ndmin=1).astype(np.int64)


def _is_good(meaning: str) -> bool | None:
    words = meaning.lower().replace("_", " ")
    if (denied := _DENIED.fullmatch(words)) and (verdict := _is_good(denied[1])) is not None:
        return not verdict
    return False if re.search(_BAD, words) else True if re.search(_GOOD, words) else None
