"""`pytest.approx` for a policy, which holds a word among its numbers."""

import pytest


def near(policy, **tolerances):
    return {key: v if isinstance(v, str) else pytest.approx(v, **tolerances) for key, v in policy.items()}
