"""Networks that detect events from a stretch of the past.

They follow the small networks of Barachant and Cycon's winning solution to Kaggle's Grasp-and-Lift competition (2015),
https://github.com/alexandrebarachant/Grasp-and-lift-EEG-challenge. Ours are one class with four bodies, and the
kernels, numbers of filters and dropout rates are our own choice, small enough for a CPU.

    input, the oldest step first   (batch, steps, features)
    dropout, body, flatten         (batch, a size that depends on the body)
    linear, ReLU or PReLU, dropout (batch, width), once or several times
    linear                         (batch, events), one logit each
"""

from torch import Tensor, nn

from bihemi.models.quick_layers import QuickDropout, QuickElu


class EventNet(nn.Module):
    """One of the four networks. Its output layer starts at zero.

    `kind` chooses the body. `mlp` has none, `cnn-time` is one convolution over time that all features share, `cnn` is
    one over time and all features, and `gru` is a GRU's last state. `n_layers` dense layers follow the body. With
    `prelu`, each of their units learns a slope for negative inputs, where a ReLU has none.
    """

    def __init__(
        self,
        kind: str,
        n_steps: int,
        n_features: int,
        n_events: int,
        width: int,
        *,
        n_layers: int = 1,
        prelu: bool = False,
    ) -> None:
        super().__init__()
        self.kind, self.dropout = kind, QuickDropout(0.3)
        kernel = min(5, n_steps)
        stride = (kernel + 1) // 2  # neighbouring positions overlap by about half
        self.skipped, positions = (n_steps - kernel) % stride, (n_steps - kernel) // stride + 1
        self.body: nn.Module = nn.Identity()
        size = n_steps * n_features
        if kind == "gru":
            self.body, size = nn.GRU(n_features, width, batch_first=True), width
        elif kind == "cnn":
            self.body, size = nn.Sequential(nn.Conv1d(n_features, 16, kernel, stride), QuickElu()), 16 * positions
        elif kind == "cnn-time":
            shared = nn.Conv2d(1, 4, (1, kernel), (1, stride))
            self.body = nn.Sequential(nn.Unflatten(1, (1, n_features)), shared, QuickElu())
            size = 4 * n_features * positions
        self.hidden = nn.Sequential(nn.Flatten())
        for _ in range(n_layers):
            activation = nn.PReLU(width) if prelu else nn.ReLU()
            self.hidden.extend([nn.Linear(size, width), activation, QuickDropout(0.3)])
            size = width
        self.out = nn.Linear(width, n_events)
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def forward(self, x: Tensor) -> Tensor:
        x = self.dropout(x)
        if self.kind == "gru":
            x = self.body(x)[0][:, -1]  # (batch, width)
        elif self.kind != "mlp":
            x = self.body(x[:, self.skipped :].transpose(1, 2))  # the stride drops the oldest steps, never the newest
        return self.out(self.hidden(x))
