"""Starting densities, and what turns a scan into one."""
