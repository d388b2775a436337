"""The joint Pyomo model of all items, for coupling constraints of any form and for closing a duality gap."""
