"""Kernel smoothers on a grid."""
