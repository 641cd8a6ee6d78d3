"""The integral over a cluster's frailty. Private."""
