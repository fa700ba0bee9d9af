"""The database, and the journal that notices when it goes back in time."""
