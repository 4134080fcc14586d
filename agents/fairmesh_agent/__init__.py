"""All that a node needs. Imports nothing heavier than pyzmq, msgpack and structlog."""
