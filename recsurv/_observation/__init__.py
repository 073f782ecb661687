"""How rows came to be recorded: the sampling, the onset rate, onset error, rounding and heaping."""
