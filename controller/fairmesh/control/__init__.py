"""The controller: its state machine, its planning worker and its ZeroMQ shell."""
