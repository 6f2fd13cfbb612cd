"""Training on Kaggle's GPUs. `kernel`, `shift` and `worker` run there; `orders` and `output` are read on both sides."""
