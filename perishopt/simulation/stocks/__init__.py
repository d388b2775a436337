"""The independent check of a system of stocks and phases, for arrays of policies."""
