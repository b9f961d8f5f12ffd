"""From a Network to its cheapest plan. `dispatch.py` chooses the method."""
