"""`python -m workers CONCURRENCY` is what `outlay worker` becomes."""

import sys

from app.config.settings import Settings

if __name__ == "__main__":
    if Settings().broker_url:
        from workers import celery_app

        celery_app.main(int(sys.argv[1]))
    else:
        from workers import embedded

        embedded.main()
