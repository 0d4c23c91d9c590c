"""The birth-death process as PyTensor expressions. Nothing here imports PyMC."""
