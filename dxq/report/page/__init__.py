"""The content of the HTML report, ready for its templates."""
