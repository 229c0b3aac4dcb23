"""The groups of options that several commands share. Each option is declared once, in a dataclass."""
