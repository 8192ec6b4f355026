"""Linear operators A, which take an image to its measurements. Each has a file, and they compose with `@`."""
