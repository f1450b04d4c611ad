"""Linear models: (1/N) Σ loss(y, b + w·x) + (l2/2)‖w‖² + l1‖w‖₁, over the rows of all agents."""
