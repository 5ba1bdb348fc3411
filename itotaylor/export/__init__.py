"""From exact results to text: LaTeX, Python, C, JSON and the terminal."""
