"""Order day by day, from the stock by age and the sales so far, and replay that on a history.

`shelf.py` simulates a day. `demand.py` says what the sales foretell, `scenarios.py` and `lookahead.py` find what an
order would cost, and `rule.py` chooses one. `today.py` and `replaying.py` both call that rule, and `baselines.py` has
the rules that a replay sets beside it. `inputs/` turns the user's files into arrays.
"""

from perishopt.ordering.replaying import Replay, replay
from perishopt.ordering.today import Orders, order

__all__ = ["Orders", "Replay", "order", "replay"]
