"""Close the loop: gains along a solution, and receding-horizon steps."""
