"""The likelihood by the master equation on a finite set of states."""
