"""What a network starts from: timm's hub, a file, a pretrained encoder, or, only when asked, random weights."""

from pathlib import Path

import timm
from torch import Tensor

from bihemi.errors import BihemiError, one_line
from bihemi.hms.members.member import ENCODER_FOLDER
from bihemi.hms.members.networks import build_network
from bihemi.hms.members.recipe_schema import Recipe
from bihemi.models.network import ChannelNetwork, WindowNetwork
from bihemi.models.trunk import TrunkNetwork
from bihemi.storage.fingerprint import checksum
from bihemi.storage.tensors import is_safetensors, read_header, read_tensors

ENCODER_VERSION = 1


def encoder_path(model_dir: Path, recipe: Recipe, fold: int | None) -> Path:
    """Where `bihemi pretrain` puts the encoder that left out `fold`."""
    return model_dir / ENCODER_FOLDER / f"{recipe.name}{'' if fold is None else f'-without-fold{fold}'}.safetensors"


def weights_file(recipe: Recipe, model_dir: Path, fold: int) -> Path | None:
    if recipe.weights in ("hub", "random"):
        return None
    if recipe.weights != "pretrained":
        path = Path(recipe.weights).expanduser().absolute()
        if not path.is_file():
            raise BihemiError(f"{path}: no such weights file; set weights to a file, hub, pretrained or random")
        return path
    for path in (encoder_path(model_dir, recipe, fold), encoder_path(model_dir, recipe, None)):
        if path.exists():
            return path
    raise BihemiError(
        f"{path}: no pretrained encoder for fold {fold}; run `bihemi pretrain --recipe {recipe.name}`, "
        "or ask for --set weights=random"
    )


def weights_identity(recipe: Recipe, file: Path | None) -> str:
    """The same for the same weights under any path, and for the per-fold encoders of one pretraining."""
    if file is None:
        return recipe.weights
    return read_header(file, "encoder", ENCODER_VERSION)["origin"] if recipe.weights == "pretrained" else checksum(file)


def patients_seen(network: WindowNetwork, file: Path | None) -> set[int]:
    if file is None or not isinstance(network, ChannelNetwork):
        return set()
    return set(read_header(file, "encoder", ENCODER_VERSION)["patients"])


def hub_weights(recipe: Recipe) -> dict[str, Tensor]:
    trunk = str(recipe.model.get("trunk") or build_network(recipe).trunk_name)
    try:
        return timm.create_model(trunk, pretrained=True).state_dict()
    except Exception as error:  # the hub's client raises many types
        raise BihemiError(
            f"recipe {recipe.name}: cannot get {trunk}'s ImageNet weights from timm's hub ({one_line(error)}); "
            "connect to the internet, name a file with --set weights=FILE, or ask for --set weights=random"
        ) from error


def load_starting_weights(network: WindowNetwork, recipe: Recipe, file: Path | None) -> None:
    if recipe.weights == "random":
        return
    try:
        if isinstance(network, TrunkNetwork):
            weights = read_tensors(file) if file else hub_weights(recipe)
            if file and is_safetensors(file) and network.named_as_trunk(weights) is None:
                raise BihemiError(
                    f"{file}: it lacks timm's tensor names for {network.trunk_name}, and safetensors does not keep the "
                    "order by which other names are matched; rename them, or give the original .pth"
                )
            network.load_trunk(weights)
        elif file and isinstance(network, ChannelNetwork):
            read_header(file, "encoder", ENCODER_VERSION)
            network.encoder.load_state_dict(read_tensors(file))
        else:
            raise BihemiError(f"recipe {recipe.name}: its model is not on the hub; set weights to random or pretrained")
    except (ValueError, RuntimeError) as error:
        cause = str(error).strip().splitlines()[-1].strip()[:200]
        raise BihemiError(f"{file}: it does not fit recipe {recipe.name} ({cause}); name another file") from error
