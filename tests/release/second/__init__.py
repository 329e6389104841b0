"""What the second release, commit 4659227, added."""
