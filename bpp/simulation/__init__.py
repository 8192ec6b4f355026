"""A simulated camera and its scenes. The estimates are trained and scored on its photos, whose truth is known."""
