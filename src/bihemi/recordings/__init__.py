"""From the file of any recorder to one object, with its channels, units and pauses."""
