"""The messages between agents and the controller, their encoding, the socket and the keys."""
