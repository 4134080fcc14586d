"""The Wi-Fi code that the nl80211 driver and sensor share. docs/reference/drivers.md explains their rules."""
