"""The ways to turn a feeder into a bid, and to follow an award on the day."""

# Each method's package, which has the modules `build` and `policy`.
PACKAGES = {"robust": "robust", "scenario": "baselines.scenario", "dc": "baselines.dc"}
METHODS = tuple(PACKAGES)
