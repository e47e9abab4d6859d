"""What the commands share: HTML, Markdown, plots, stored files and one-line errors."""
