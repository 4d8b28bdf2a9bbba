"""Text, HTML, plots and the notebook panel."""
