"""What a computer says of itself: its names, clocks, power and throttling."""
