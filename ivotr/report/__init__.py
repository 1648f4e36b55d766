"""Every sentence, table and plot. Nothing is estimated here."""
