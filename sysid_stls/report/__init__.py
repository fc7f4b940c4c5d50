"""The HTML report. It lies beneath the front-ends, so that a result can write its own."""
