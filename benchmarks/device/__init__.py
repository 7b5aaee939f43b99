"""Check and time the library on whatever device there is. It needs no data and no peers."""
