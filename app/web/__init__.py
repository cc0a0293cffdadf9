"""What the web process keeps and does between its routes: keys, metrics, waiting and answers."""
