"""Reading and checking a case file, and building what it describes."""
