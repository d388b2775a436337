"""Options for an Ipopt, or a relative, whose version we do not know.

The embedded one's shortcuts are left out: POUNCE stalls under them.
"""

# A small barrier and push keep each start in its own basin.
IPOPT_OPTIONS = dict.fromkeys(("mu_init", "bound_push", "bound_frac"), 1e-3) | {
    "tol": 1e-9,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 5,
    "constr_viol_tol": 1e-9,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 1e-11,
    "max_iter": 200,
}
