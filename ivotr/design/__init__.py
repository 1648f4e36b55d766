"""How the rows were sampled and assigned. Other rooms ask `design.Design`."""
