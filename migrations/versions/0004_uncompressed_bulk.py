"""Keep Postgres from trying to compress Parquet, which is compressed already, and the pieces of a job."""

from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        for table, column in (("chunks", "parquet"), ("job_parts", "input"), ("job_parts", "output")):
            op.execute(f"ALTER TABLE {table} ALTER COLUMN {column} SET STORAGE EXTERNAL")
