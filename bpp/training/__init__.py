"""Training a GS-DRUNet with Lightning."""
