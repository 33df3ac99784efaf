"""Words, figures and progress bars. They take arrays and names, and know no solver."""
