"""What the Kalman pass and the particle filter share: traced routines, a grid, a workspace."""
