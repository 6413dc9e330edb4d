"""What the families' readers and writers share: text, XML and archives of arrays."""
