"""The coarse search: price a grid of policies, to find scales, starts and endless improvement."""
