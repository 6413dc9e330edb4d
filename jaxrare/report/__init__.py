"""What results share in showing themselves: text, HTML and the axes of figures."""
