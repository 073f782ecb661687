"""What a user is handed: bands, intervals, tables and plots."""
