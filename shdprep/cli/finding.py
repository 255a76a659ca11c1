"""Find the scans that the settings select."""

from dataclasses import replace
from pathlib import Path

from shdprep.datasets.layouts import Inventory, find_scans, with_masks
from shdprep.datasets.scans import Selection
from shdprep.datasets.text import read_json
from shdprep.errors import UsageError
from shdprep.settings import Settings


def selected_scans(settings: Settings, scratch: Path) -> Inventory:
    selection = Selection(settings.participant_label, settings.session_label, _filters(settings))
    inventory = find_scans(
        settings.bids_dir,
        selection,
        scratch,
        kind=settings.input_type,
        validate=not settings.skip_bids_validation,
        database=settings.bids_database_dir,
    )
    if settings.mask:
        return replace(inventory, scans=with_masks(inventory.scans, settings.mask))
    return inventory


def _filters(settings: Settings) -> tuple[tuple[str, object], ...]:
    if not settings.bids_filter_file:
        return ()
    query = read_json(settings.bids_filter_file).get("dwi")
    if not isinstance(query, dict):
        raise UsageError(
            f'{settings.bids_filter_file} has no "dwi" query. Write one such as '
            '{"dwi": {"acquisition": "fast"}}.'
        )
    return tuple(query.items())
