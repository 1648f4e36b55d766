"""From plain tables to text, HTML, LaTeX, Markdown and plots. Nothing is estimated here."""
