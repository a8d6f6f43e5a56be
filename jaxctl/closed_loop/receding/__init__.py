"""One step of a receding horizon, behind `MPC`."""
