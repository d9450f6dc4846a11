"""From a log and further tables, of events or of attributes, to one table."""
