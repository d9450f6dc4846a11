"""Markets that are zones of one map: how near they lie, and which of them share a coin."""
