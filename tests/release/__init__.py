"""What release 0.1.0 drew and wrote. `record.py` says how it was made."""
