"""What one web process shares between its requests."""

from app.dispatch import Dispatcher
from app.policies import Policies
from app.settings import Settings
from app.store.database import Database
from app.waiting import JobWatcher


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.store_url)
        self.dispatcher = Dispatcher(settings, self.database)
        self.policies = Policies(self.database)
        self.watcher = JobWatcher(self.database)

    async def close(self) -> None:
        await self.policies.close()
        self.database.close()
