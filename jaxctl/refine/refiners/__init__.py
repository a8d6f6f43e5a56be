"""The kinds of Refiner: how each kind of problem is started, solved and checked."""
