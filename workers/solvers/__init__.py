"""Arrays and dataclasses in and out: no HTTP, SQL, Celery or Pydantic."""
