"""For people who think in plants: the controller, simulation and plots."""
