"""All that is tuned for a device: blocks, fusion barriers, loops, and compiled programs."""
