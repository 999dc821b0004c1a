"""From samples to values with error bars."""
