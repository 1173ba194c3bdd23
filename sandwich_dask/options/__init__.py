"""The table of options. It imports no numerical library, so ``--help`` is instant."""
