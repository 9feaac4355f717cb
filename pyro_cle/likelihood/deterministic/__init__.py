"""The likelihood under the rate equations, where no path is random."""
