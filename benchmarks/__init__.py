"""Speed, memory and error rates. docs/performance.md has the commands and figures."""
