"""What ties the counts together."""
