"""The Wi-Fi code that the nl80211 driver and sensor share. docs/wifi.md explains their rules."""
