"""The functions that take a user's arrays through the solvers and the shipped networks."""
