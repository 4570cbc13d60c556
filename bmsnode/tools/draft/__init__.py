"""`bmsnode profile new`. Nothing at run time imports this."""
