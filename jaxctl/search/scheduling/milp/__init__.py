"""One mixed-integer linear program: its rows, and its solution by HiGHS."""
