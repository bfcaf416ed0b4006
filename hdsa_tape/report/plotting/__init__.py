"""Figures on Matplotlib axes that read at a journal's column width. `plots` chooses among them."""
