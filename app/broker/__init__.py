"""The queue between the web process and a cluster's workers."""
