"""Screening: all starts of many cases at once with a cheap method, so that Ipopt need only finish the close ones."""
