"""The group level: each cohort's responses and, on request, its model."""

from pathlib import Path

from nipype.pipeline.engine import Node, Workflow

from shdprep.derivatives.cohorts import Cohort
from shdprep.interfaces.cohort import AverageResponses, TrainCohort, UnpackScans
from shdprep.settings import Settings
from shdprep.training.options import (
    FINE_TUNING_RATE,
    SCRATCH_RATES,
    STEPS_PER_EPOCH,
    TrainingOptions,
)
from shdprep.workflows.resources import LIBRARIES_GB, TRAINING_GB, needs_of
from shdprep.workflows.wiring import same


def init_group_wf(cohorts: list[Cohort], settings: Settings, store: Path, threads: int) -> Workflow:
    workflow = Workflow(name="group_wf")
    workflow.add_nodes([init_cohort_wf(cohort, settings, store, threads) for cohort in cohorts])
    return workflow


def init_cohort_wf(cohort: Cohort, settings: Settings, store: Path, threads: int) -> Workflow:
    workflow = Workflow(name=f"{cohort.label}_wf")
    average = Node(AverageResponses(cohort=cohort), name="average", mem_gb=LIBRARIES_GB)
    workflow.add_nodes([average])
    if not cohort.input_shells:
        return workflow
    # No weights ship for the published network, so without a model it starts from scratch.
    fresh = settings.from_scratch or (settings.architecture == "paper" and not settings.model)
    epochs, architecture = settings.train_epochs, settings.architecture or "default"
    options = TrainingOptions(
        minutes=settings.train_minutes,
        steps=max(1, round(epochs * STEPS_PER_EPOCH)) if epochs else None,
        weights=settings.loss_weights,
        rate=settings.learning_rate or (SCRATCH_RATES[architecture] if fresh else FINE_TUNING_RATE),
        input_directions=settings.input_directions,
        seed=settings.random_seed,
        device=settings.device,
    )
    unpack_gb = needs_of([member.scan for member in cohort.members]).signal_gb
    unpack = Node(UnpackScans(cohort=cohort, store=store), name="unpack", mem_gb=unpack_gb)
    interface = TrainCohort(cohort=cohort, store=store, options=options, architecture=architecture)
    if not fresh:
        interface.inputs.start = settings.model_file
    training = Node(interface, name="train", mem_gb=TRAINING_GB, n_procs=threads)
    workflow.connect([(average, training, same("responses")), (unpack, training, same("scans"))])
    return workflow
