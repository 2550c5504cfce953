"""From a device's shape to its responses. Only `ambibench body` imports this optional extra."""
