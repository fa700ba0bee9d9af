"""An organisation as its administrators run it: its folder, its members, and publishing its rosters."""
