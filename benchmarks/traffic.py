"""Count the operators that torch runs, and the bytes that they read and write.

Each operator is taken to read every input once and to write every output once. That ignores caches, and kernels that
make two passes, as batch norm does. So the count compares two forms of one network, and is not a time.
"""

from collections import Counter
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_NO_WORK = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view")
# The position of a tensor that the operator only overwrites, or of which it takes only the shape.
_UNREAD = dict.fromkeys(("copy_", "fill_", "zero_", "bernoulli_", "zeros_like", "ones_like", "new_zeros"), 0)
_UNREAD |= {"avg_pool2d_backward": 1, "max_pool2d_with_indices_backward": 1, "threshold_backward": 2}


def _tensors(values: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def _n_bytes(tensor: Tensor) -> int:
    """Along an axis that is only broadcast, a value counts once."""
    sizes = [size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return torch.Size(sizes).numel() * tensor.element_size()


def _copied_for_convolution(operands: list[Tensor]) -> int:
    """The bytes moved to make the maps dense and of one layout, as cuDNN needs them. The weights come last."""
    *maps, _ = [operand for operand in operands if operand.ndim > 2]
    channels_last = maps[-1].ndim == 4 and maps[-1].stride(1) == 1
    layout = torch.channels_last if channels_last else torch.contiguous_format
    return sum(_n_bytes(each) + each.nbytes for each in maps if not each.is_contiguous(memory_format=layout))


class Traffic(TorchDispatchMode):
    """While this is entered, `calls` and `n_bytes` add up by the operator's name. A view costs nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: Counter[str] = Counter()
        self.n_bytes: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        read = [each for index, each in enumerate(_tensors((args, kwargs))) if index != _UNREAD.get(name)]
        written = _tensors(result)
        if written and not func.is_view and name not in _NO_WORK:
            self.calls[name] += 1
            self.n_bytes[name] += sum(map(_n_bytes, read + written))
            if name in ("convolution", "convolution_backward"):
                self.n_bytes["copy for a convolution"] += _copied_for_convolution(read)
        return result
