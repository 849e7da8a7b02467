"""What every part needs: tensors, packs, shards, devices and argument checks."""
