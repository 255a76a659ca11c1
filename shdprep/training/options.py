"""The settings of self-supervised training. The command line reads them without importing torch."""

from dataclasses import dataclass, replace

STEPS_PER_EPOCH = 900
# By architecture. The first is the published rate; the second collapses at three times its value.
SCRATCH_RATES = {"paper": 1.7e-3, "default": 1.5e-2}
FINE_TUNING_RATE = 3e-4


@dataclass(frozen=True)
class LossWeights:
    """The published weights. Without `total_variation` the model is SHD; with it, SHD-TV."""

    reconstruction: float = 1.0
    non_negativity: float = 0.1
    sparsity: float = 5e-5
    total_variation: float = 0.5

    def eased(self, share: float) -> "LossWeights":
        return replace(
            self, sparsity=share * self.sparsity, total_variation=share * self.total_variation
        )


@dataclass(frozen=True)
class TrainingOptions:
    """Training ends after `minutes` or `steps`, whichever is given.

    `input_directions` limits each input shell, for angular super-resolution.
    """

    minutes: float | None = None
    steps: int | None = None
    weights: LossWeights = LossWeights()
    rate: float = FINE_TUNING_RATE
    input_directions: int | None = None
    seed: int = 0
    device: str = "cpu"
