"""Train on real scans, with no ground truth, and keep the model that best predicts unseen data."""

import logging
import time
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from shdprep.dmri.grid import face_neighbours
from shdprep.errors import BadDataError
from shdprep.nn.inputs import TrainingScan
from shdprep.nn.kernels import as_tensor
from shdprep.nn.model import Model, find_device
from shdprep.nn.paper import PaperNetwork
from shdprep.training.checkpoints import load_checkpoint, save_checkpoint
from shdprep.training.losses import coached, published_loss, reconstruction
from shdprep.training.optimisers import learning_rate, new_optimiser
from shdprep.training.options import TrainingOptions
from shdprep.training.patches import Patch
from shdprep.training.sampler import PatchSampler

LOG = logging.getLogger("shdprep")
# By architecture: a patch's side, the patches in a step, and those kept for validation.
BATCHES = {"default": (5, 2, 24), "paper": (3, 4, 16)}
PUBLISHED_BATCH = 16
VALIDATIONS = 12
EASING = 0.25
# The loss is near the noise's variance. This lifts its gradients clear of the optimiser's epsilon.
LOSS_SCALE = 100.0
SECONDS_BETWEEN_CHECKPOINTS = 20.0
# The size of the fODFs' anisotropic part, below which they hold no fibres.
COLLAPSED = 1e-3
# A new network fits the mean signal first, and may show no fibre for a hundred steps. So it is
# judged at the end of a run that had the first of these steps, or as soon as it has the second.
FEWEST_STEPS, PATIENT_STEPS = 20, 300


@dataclass
class _State:
    """`curve` has a row at each validation: step, seconds, mean loss, held-out error."""

    best: dict[str, Tensor]
    best_step: int = 0
    step: int = 0
    seconds: float = 0.0
    losses: list[float] = field(default_factory=list)
    curve: list[list[float]] = field(default_factory=list)


def train(
    model: Model,
    scans: Sequence[TrainingScan],
    options: TrainingOptions,
    *,
    checkpoint: Path | None = None,
    identity: str = "",
) -> tuple[Model, list[list[float]]]:
    """A trained copy of `model`, and its loss curve. A checkpoint of this `identity` resumes."""
    trainer = _Trainer(model, scans, options)
    run = [identity, asdict(options)]
    stored = load_checkpoint(checkpoint, run) if checkpoint else None
    state = trainer.restore(stored) if stored else trainer.begin()
    saved = time.monotonic()
    while _done(state, options) < 1:
        started, before = time.monotonic(), int(VALIDATIONS * _done(state, options))
        trainer.step(state)
        state.seconds += time.monotonic() - started
        if due := int(VALIDATIONS * _done(state, options)) > before:
            started = time.monotonic()
            trainer.validate(state)
            state.seconds += time.monotonic() - started
        if checkpoint and (due or time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS):
            save_checkpoint(checkpoint, run, trainer.snapshot(state))
            saved = time.monotonic()
    if state.losses:
        trainer.validate(state)
    trainer.network.load_state_dict(state.best)
    recipe = {
        "training": "self-supervised",
        "options": asdict(options),
        "scans": len(scans),
        "steps_run": state.step,
        "step_kept": state.best_step,
        "held_out_error": {
            "before": state.curve[0][3],
            "after": min(row[3] for row in state.curve),
        },
        "started_from": model.recipe or "scratch",
    }
    return replace(model, network=trainer.network.cpu().eval(), recipe=recipe), state.curve


def _done(state: _State, options: TrainingOptions) -> float:
    return (
        state.step / options.steps
        if options.steps
        else state.seconds / (60 * (options.minutes or 1))
    )


class _Trainer:
    def __init__(
        self, model: Model, scans: Sequence[TrainingScan], options: TrainingOptions
    ) -> None:
        self.options, self.device = options, find_device(options.device)
        # Batch norm keeps its first statistics: a few patches' vary more than the fibres do.
        self.network = deepcopy(model.network).to(self.device).eval()
        self.optimiser = new_optimiser(self.network)
        side, self.batch, validation_count = BATCHES[model.architecture]
        if model.architecture == "paper" and options.device == "cuda":
            self.batch = PUBLISHED_BATCH
        self.sampler = PatchSampler(scans, options, model.shells, side, self.network.lmax)
        self.validation = self.sampler.reserve(validation_count)

    def begin(self) -> _State:
        if isinstance(self.network, PaperNetwork):
            rng = np.random.default_rng([self.options.seed, 2])
            patches = [self.sampler.draw(rng) for _ in range(PUBLISHED_BATCH)]
            with torch.no_grad():
                self.network.calibrate([[patch.scan for patch in patches]])
        state = _State(best=deepcopy(self.network.state_dict()))
        self.validate(state)
        return state

    def snapshot(self, state: _State) -> dict[str, Any]:
        parts = {"network": self.network.state_dict(), "optimiser": self.optimiser.state_dict()}
        return parts | vars(state)

    def restore(self, stored: dict[str, Any]) -> _State:
        self.network.load_state_dict(stored.pop("network"))
        self.optimiser.load_state_dict(stored.pop("optimiser"))
        return _State(**{name: value for name, value in stored.items() if name != "run"})

    def step(self, state: _State) -> None:
        rng = np.random.default_rng([self.options.seed, 1, state.step])
        self.optimiser.zero_grad()
        loss = self._loss(self._draw(rng), _done(state, self.options))
        (loss * LOSS_SCALE).backward()
        size = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        if not (loss.isfinite() and size.isfinite()):
            raise _stopped(f"the loss became NaN at step {state.step}")
        rate = learning_rate(self.options.rate, _done(state, self.options), state.step)
        self.optimiser.param_groups[0]["lr"] = rate
        self.optimiser.step()
        state.step += 1
        state.losses.append(loss.item())

    @torch.no_grad()
    def validate(self, state: _State) -> None:
        results = list(self._rebuild(self.validation))
        error = float(np.mean([reconstruction(t @ f.T, m).item() for t, f, m in results]))
        if not np.isfinite(error):
            raise _stopped(f"the output became NaN at step {state.step}")
        fibres = max(tissues[:, 1:-2].norm(dim=1).max().item() for tissues, *_ in results)
        judged_from = FEWEST_STEPS if _done(state, self.options) >= 1 else PATIENT_STEPS
        if state.step >= judged_from and fibres < COLLAPSED:
            raise _stopped(f"the fODFs collapsed to nothing by step {state.step}")
        if state.curve and error < min(row[3] for row in state.curve):
            state.best, state.best_step = deepcopy(self.network.state_dict()), state.step
        loss = float(np.mean(state.losses)) if state.losses else float("nan")
        state.curve.append([state.step, state.seconds, loss, error])
        state.losses = []
        LOG.info("training: step %d, held-out error %.4g", state.step, error)

    def _draw(self, rng: np.random.Generator) -> list[Patch]:
        return [self.sampler.draw(rng) for _ in range(self.batch)]

    def _rebuild(self, patches: list[Patch]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each patch's tissues, the matrix that gives their signal, and the measured signal."""
        scans, network = [patch.scan for patch in patches], self.network
        found = (
            network.together(scans) if isinstance(network, PaperNetwork) else map(network, scans)
        )
        for patch, tissues in zip(patches, found, strict=True):
            forward, measured = (
                as_tensor(a).to(self.device) for a in (patch.forward, patch.measured)
            )
            yield tissues, forward, measured

    def _loss(self, patches: list[Patch], done: float) -> Tensor:
        # At full strength from the first step, the penalties can flatten a new network for good.
        weights, losses = self.options.weights.eased(min(1, done / EASING)), []
        for patch, (tissues, forward, measured) in zip(
            patches, self._rebuild(patches), strict=True
        ):
            neighbours = torch.from_numpy(face_neighbours(patch.scan.mask)).to(self.device)
            rebuilt, coaching = tissues @ forward.T, tissues.new_zeros(())
            if isinstance(self.network, PaperNetwork):
                rebuilt, coaching = coached(tissues, forward, measured, done)
            loss = published_loss(tissues[:, :-2], rebuilt, measured, neighbours, weights)
            losses.append(loss + weights.reconstruction * coaching)
        return torch.stack(losses).mean()


def _stopped(cause: str) -> BadDataError:
    return BadDataError(
        f"training stopped: {cause}. No model was written. "
        "Lower --learning-rate or the loss weights, and check the scans' reports."
    )
