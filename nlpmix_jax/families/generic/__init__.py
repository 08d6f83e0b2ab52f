"""What a family gets from its likelihood and its prior alone."""
