"""The `shdprep-pretrain` command, which makes the shipped weights."""

import sys
from pathlib import Path

from shdprep.cli.arguments import Parser, absolute_path, number
from shdprep.cli.main import exit_code_of


def main(arguments: list[str] | None = None) -> int:
    parser = Parser(
        prog="shdprep-pretrain",
        description="Train the default network on simulated tissue. Run it again to resume.",
    )
    parser.add_argument("model", type=absolute_path, help="the .safetensors file to write")
    parser.add_argument(
        "--steps", type=number(int, 1), help="(default: as for the shipped weights)"
    )
    parser.add_argument(
        "--start", type=absolute_path, help="a model that this command made, to train on from"
    )
    parser.add_argument(
        "--rate", type=number(float, 0), help="the peak learning rate (default: 2e-3)"
    )
    parser.add_argument("--seed", type=number(int, 0), default=0)
    parser.add_argument(
        "--workers", type=number(int, 1), help="(default: the job's cores, up to 4)"
    )
    return exit_code_of(lambda: _pretrain(**vars(parser.parse_args(arguments))))


def _pretrain(
    model: Path,
    steps: int | None,
    start: Path | None,
    rate: float | None,
    seed: int,
    workers: int | None,
) -> int:
    from shdprep.execution.limits import available_cores
    from shdprep.nn.modelfile import save_model
    from shdprep.training.pretrain import Recipe, pretrain

    recipe, checkpoint = (
        Recipe(
            steps or Recipe.steps, seed, rate=rate or Recipe.rate, start=str(start or Recipe.start)
        ),
        model.with_suffix(".checkpoint"),
    )
    save_model(
        model, pretrain(recipe, checkpoint, workers=workers or min(available_cores(), recipe.batch))
    )
    checkpoint.unlink(missing_ok=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
