"""The compiled code: how it is built and launched, and the arithmetic that it runs."""
