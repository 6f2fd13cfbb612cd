"""What runs on Kaggle. The kernel's script calls `inference.run` or `training.run`, as the bundle's manifest says."""
