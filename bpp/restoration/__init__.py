"""Private. From settings and a picture to a result, as a Lightning predict loop."""
