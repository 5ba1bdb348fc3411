"""The results of Anteneodo and Riera, arXiv:0905.3196, derived again and taken further."""
