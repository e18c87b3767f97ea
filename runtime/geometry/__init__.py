"""Line times, poses and rays, in NumPy alone: the same code serves the air and the ground."""
