"""From a table's columns to numbers, times, labels and arms."""
