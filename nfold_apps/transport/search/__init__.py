"""From a Network to its cheapest plan, by whichever route suits it."""
