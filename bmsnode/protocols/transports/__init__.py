"""Transport protocols split a long message into CAN frames and reassemble it. They know nothing about batteries."""
