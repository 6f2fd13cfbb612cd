"""ELU and dropout for small networks on a CPU, where torch's own take half of a training step."""

from typing import Any

import torch
from torch import Tensor, nn


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        slope = x.clamp(max=0).exp_()
        context.save_for_backward(slope)
        return x.relu().add_(slope).sub_(1)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        return gradient * context.saved_tensors[0]


class QuickElu(nn.Module):
    """ELU by way of exp. `nn.ELU` calls expm1, which is several times slower, for digits that a network cannot use."""

    def forward(self, x: Tensor) -> Tensor:
        return _Elu.apply(x)


class QuickDropout(nn.Dropout):
    """Dropout from one random byte for each value, drawn eight at a time. `p` is therefore rounded to 256ths."""

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            return x
        dropped = round(256 * self.p)  # a value is dropped if its byte is under this
        words = torch.empty(-(-x.numel() // 8), dtype=torch.int64, device=x.device).random_(-(2**63), None)
        kept = words.view(torch.uint8)[: x.numel()].to(x.dtype).sub_(dropped - 1).clamp_(0, 1)  # 0 or 1
        # Laid out in memory as `x` is, which keeps the product vectorised.
        return x * kept.mul_(256 / (256 - dropped)).as_strided(x.shape, torch.empty_like(x).stride())
