"""What all protocol code stands on: its `Context`, the wire types, the settings and rosters."""
