"""Benchmarks. Each module's ``run(quick)`` prints Markdown tables; see docs/performance.md."""
