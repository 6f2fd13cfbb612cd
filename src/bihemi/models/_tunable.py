"""The [model] keys that change how a training step is computed, but not its result.

Each defaults to "auto", which leaves the choice to the model, and to a trial that times the alternatives on the device.
None is part of a member's name.
"""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from bihemi.errors import require
from bihemi.models._checkpointing import Extent, make_checkpointable
from bihemi.models.network import WindowNetwork

Switch = bool | Literal["auto"]
MemoryLayout = Literal["auto", "channels-last", "contiguous"]
_KEYS = ("tuned_blocks", "memory_layout", "gradient_checkpointing", "checkpointed_blocks")


@dataclass(frozen=True, kw_only=True)
class TunableConfig:
    """A subclass adds `memory_layout` and `gradient_checkpointing`, wherever its positional arguments have them.

    `gradient_checkpointing` is true for every block, and false for none. At "auto" it begins with the first
    `checkpointed_blocks`, and takes in more whenever the GPU runs out of memory.
    """

    tuned_blocks: Switch = "auto"  # train with forms of the blocks that move fewer bytes; auto is true
    checkpointed_blocks: int | Literal["auto"] = "auto"  # auto: enough for the built-in recipe to fit in 15 GB

    def __post_init__(self) -> None:
        if self.checkpointed_blocks != "auto":
            require(self.checkpointed_blocks >= 0, "model.checkpointed_blocks must not be negative")
            undecided = vars(self)["gradient_checkpointing"] == "auto"
            require(undecided, "model.checkpointed_blocks needs model.gradient_checkpointing=auto")


class TunableNetwork(WindowNetwork):
    """A network that follows those of the keys that its `config` has. Its constructor calls `set_blocks`."""

    usual_checkpointed_blocks = 0  # with these, the built-in recipe's batch fits in 15 GB under mixed precision
    has_tuned_blocks = True  # whether they differ from the plain ones

    def __init__(self, config: Any = None) -> None:
        super().__init__()
        self._choices = {key: getattr(config, key) for key in _KEYS if hasattr(config, key)}
        self.tuned = self._choices.get("tuned_blocks") is not False
        self._blocks: list[nn.Module] = []
        self._extent = Extent()
        self._is_forced_contiguous = False

    def set_blocks(self, blocks: list[nn.Module], checkpointing: Switch) -> None:
        """Name the parts that can be checkpointed, in the order in which they run."""
        self._blocks = blocks if checkpointing else []
        count = self._choices.get("checkpointed_blocks", "auto")
        if checkpointing is True:
            self._checkpoint(len(blocks), len(blocks))
        elif count != "auto":
            self._checkpoint(count, count)
        elif self.usual_checkpointed_blocks:
            self._checkpoint(self.usual_checkpointed_blocks, len(blocks))

    def _checkpoint(self, mixed: int, full: int) -> None:
        self._extent = Extent(min(mixed, len(self._blocks)), min(full, len(self._blocks)))
        make_checkpointable(self._blocks, self._extent)

    def checkpoint_more(self) -> bool:
        if self._extent.mixed == len(self._blocks):
            return False
        self._checkpoint(2 * self._extent.mixed + 1, 2 * self._extent.full + 1)
        return True

    def force_contiguous(self, forced: bool) -> None:
        # A convolution runs channels-last if its input or its weights are. So the weights need not be changed back.
        if forced and not self._is_forced_contiguous:
            self.to(memory_format=torch.contiguous_format)
        self._is_forced_contiguous = forced

    def usual_layout(self, device: torch.device) -> MemoryLayout:
        """Return what a `memory_layout` of "auto" means on this device."""
        return "channels-last"

    def memory_format(self, device: torch.device) -> torch.memory_format:
        """Return the layout that maps have on this device."""
        if self._is_forced_contiguous:
            return torch.contiguous_format
        chosen = self._choices.get("memory_layout", "auto")
        layout = self.usual_layout(device) if chosen == "auto" else chosen
        return torch.contiguous_format if layout == "contiguous" else torch.channels_last

    def stacked(self, planes: list[Tensor]) -> Tensor:
        """Stack planes of (batch, height, width) into a map in this network's layout."""
        if self.memory_format(planes[0].device) == torch.contiguous_format:
            return torch.stack(planes, dim=1)
        return torch.stack(planes, dim=-1).permute(0, 3, 1, 2)

    def alternatives(self) -> list[dict[str, Any]]:
        usual = self.usual_layout(next(self.parameters()).device)
        others: dict[str, Any] = {"tuned_blocks": False} if self.has_tuned_blocks else {}
        others["memory_layout"] = "contiguous" if usual == "channels-last" else "channels-last"
        if self._extent.mixed and self._choices.get("gradient_checkpointing") == "auto":
            others["checkpointed_blocks"] = 0
        return [{key: value} for key, value in others.items() if self._choices.get(key) == "auto"]
