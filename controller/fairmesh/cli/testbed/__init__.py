"""Commands that run or steer a controller."""
