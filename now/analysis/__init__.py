"""The planner, and models that abstract the protocol to reach sizes that the simulator cannot."""
