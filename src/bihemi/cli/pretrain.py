"""SeqCLR on unlabelled EEG."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bihemi.cli import options as o
from bihemi.storage.settings import load_settings


def pretrain(
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="Recordings; by default the competition's.")] = None,
    recipe: Annotated[str, Option(metavar="R", help="The recipe that will start from the encoder.")] = "seqclr",
    epochs: o.Epochs = None,
    leave_out_fold: Annotated[int | None, Option(min=0, help="Never see this fold's patients.")] = None,
    seed: Annotated[int, Option(min=0)] = 0,
    overrides: o.Overrides = None,
    sfreq: o.Rate = None,
    unit: o.Unit = None,
    device: o.Device = "auto",
    settings_file: o.SettingsFile = None,
) -> None:
    """Pretrain a recipe's encoder on unlabelled EEG with SeqCLR."""
    from bihemi.hms.learning.pretraining import build_contrastive, pretrain
    from bihemi.hms.learning.unlabelled import competition_pieces, folder_pieces
    from bihemi.hms.recipe import load_recipe

    settings = load_settings(settings_file)
    resolved = load_recipe(recipe, o.with_epochs(overrides, epochs, "pretrain.epochs"))
    build_contrastive(resolved)  # refuses a recipe without an encoder before any file is read
    stream = resolved.preprocessing
    pieces = folder_pieces(settings, folder, stream, sfreq, unit) if folder else competition_pieces(settings, stream)
    print(pretrain(settings, resolved, pieces, fold=leave_out_fold, seed=seed, device=device))
    words = f"train --recipe {recipe}" + ("" if resolved.weights == "pretrained" else " --set weights=pretrained")
    o.next_step(settings.command(words + ("" if leave_out_fold is None else f" --folds {leave_out_fold}")))
