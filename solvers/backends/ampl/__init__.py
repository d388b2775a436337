"""Solvers that are programs, and follow the protocol of AMPL: an NL file in, a .sol file out."""
