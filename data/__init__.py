"""The data files that ship with ivotr. Load them through ``ivotr.datasets``."""
