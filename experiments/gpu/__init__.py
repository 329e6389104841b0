"""What lpjax would run on a GPU, found without one."""
