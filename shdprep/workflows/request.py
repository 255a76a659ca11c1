"""All that one scan's graph is built from, besides the settings and the model."""

from dataclasses import dataclass, field
from pathlib import Path

from shdprep.datasets.anatomy import Anatomy
from shdprep.datasets.atlases import Atlas
from shdprep.datasets.scans import Scan
from shdprep.settings import CONNECTOME_STREAMLINES, STREAMLINES, Settings


@dataclass(frozen=True)
class Request:
    """`stored_maps` are an earlier run's results of deconvolution, if they still hold.

    `optional` names the atlases that nobody asked for, whose failure is only a warning.
    """

    scan: Scan
    anatomy: Anatomy = field(default_factory=Anatomy)
    atlases: tuple[Atlas, ...] = ()
    optional: tuple[str, ...] = ()
    transform: Path | None = None
    stored_maps: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()

    def streamlines(self, settings: Settings) -> int:
        usual = CONNECTOME_STREAMLINES if self.atlases else STREAMLINES
        return usual if settings.streamlines is None else settings.streamlines

    def weighted(self, settings: Settings) -> bool:
        return bool(self.streamlines(settings) and (settings.sift2 or self.atlases))
