"""Studies that solve an inverse problem many times, or draw decisions from one."""
