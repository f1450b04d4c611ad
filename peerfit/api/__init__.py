"""The public Python interface: `fit`, `minimize`, `Model` and `load_model`. It may import every other package."""
