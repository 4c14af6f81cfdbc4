"""Where to look next: one file a method."""

# Ax finds a class through BoTorch's table of input constructors, so importing any class has to fill it.
from robustbo_torch.acquisition import constructors

__all__ = ["constructors"]
