"""A recipe's [expected] table: what other people's runs of it gave on the competition's data."""

from dataclasses import dataclass

from bihemi.errors import require

# The published runs of VIPEEGNet lie within 3% of their mean. Ours have other folds, so they are allowed further out.
MARGIN = 0.1


@dataclass(frozen=True)
class Expectations:
    """These figures change nothing that is trained, and are no part of a recipe's fingerprint."""

    source: str = ""  # whose figures they are
    lowest_loss: tuple[float, ...] = ()  # the training loss of each epoch, in the best and in the worst run
    highest_loss: tuple[float, ...] = ()
    score: float = 0.0  # the validation KL: as `authors_score` measures it, or else the high-vote KL
    score_note: str = ""  # how that score came about

    def __post_init__(self) -> None:
        lowest, highest = self.lowest_loss, self.highest_loss
        require(len(lowest) == len(highest), "expected.lowest_loss and highest_loss differ in length")
        ordered = all(0 <= low <= high for low, high in zip(lowest, highest, strict=True))
        require(ordered, "expected.lowest_loss must lie between 0 and highest_loss")
        require(self.score >= 0, "expected.score must not be negative")

    def loss_range(self, epoch: int) -> tuple[float, float] | None:
        """The lowest and highest published loss of an epoch, counted from 1; None if there is no figure for it."""
        if not 1 <= epoch <= len(self.lowest_loss):
            return None
        return self.lowest_loss[epoch - 1], self.highest_loss[epoch - 1]

    def is_far_off(self, epoch: int, loss: float) -> bool:
        """Whether a loss lies outside the published range by more than the margin."""
        published = self.loss_range(epoch)
        return published is not None and not (1 - MARGIN) * published[0] <= loss <= (1 + MARGIN) * published[1]
