"""`recservice evaluate`: which recommendations are good, before serving them and after."""
