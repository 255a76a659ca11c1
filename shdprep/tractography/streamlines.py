"""A summary of a tractogram that is the same size however many streamlines pass through it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from shdprep.arrays import FloatArray, IntArray

SAMPLE_SIZE = 3000


@dataclass(frozen=True)
class Batch:
    """Streamlines end to end, in scanner millimetres, and each one's number of points."""

    points: FloatArray
    lengths: IntArray

    def lines(self) -> list[FloatArray]:
        return np.split(self.points, np.cumsum(self.lengths)[:-1])


@dataclass
class TractogramSummary:
    """`histogram` counts streamlines by their steps. Seeds are random: the first are a sample."""

    step_mm: float
    histogram: IntArray = field(default_factory=lambda: np.zeros(1, int))
    sample: list[FloatArray] = field(default_factory=list)

    @property
    def count(self) -> int:
        return int(self.histogram.sum())

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            counts = np.bincount(batch.lengths - 1, minlength=len(self.histogram))
            counts[: len(self.histogram)] += self.histogram
            self.histogram = counts
            if len(self.sample) < SAMPLE_SIZE:
                self.sample += batch.lines()[: SAMPLE_SIZE - len(self.sample)]
            yield batch

    def lengths_mm(self) -> dict[str, float]:
        if not self.count:
            return {}
        lengths = self.step_mm * np.arange(len(self.histogram))
        ranks = np.searchsorted(np.cumsum(self.histogram), np.array([0.05, 0.5, 0.95]) * self.count)
        quantiles = dict(zip(("p05", "median", "p95"), lengths[ranks].tolist(), strict=True))
        return {"mean": float(np.average(lengths, weights=self.histogram)), **quantiles}
