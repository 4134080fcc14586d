"""What links and routers really deliver: the agents' counters, the estimates, the alarms and what plans go by."""
