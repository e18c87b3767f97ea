"""What every export shares: the MODEL in the making, its task, and the guard on its precision."""
