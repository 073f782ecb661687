"""Drawing computed results. Matplotlib is imported only when something is drawn."""
