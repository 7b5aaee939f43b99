"""What can be learnt of a GPU or a TPU without having one."""
