"""Radio drivers, sensors, firmware profiles, Linux Wi-Fi and the `doctor` checks."""
