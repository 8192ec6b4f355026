"""What a picture says of itself: its noise and its blur."""
