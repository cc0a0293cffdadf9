"""What one web process shares between its requests."""

from app.broker.dispatch import Dispatcher
from app.config.settings import Settings
from app.store import migrate
from app.store.database import Database
from app.web.access import Keyring
from app.web.metrics import Metrics
from app.web.policy_answers import Policies
from app.web.read_slots import ReadSlots
from app.web.waiting import JobWatcher


class Service:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = Database(settings.store_url)
        migrate.require_current(self.database)
        self.dispatcher = Dispatcher(settings, self.database)
        self.policies = Policies(self.database)
        self.keys = Keyring(settings, self.database)
        self.metrics = Metrics(settings, self.database)
        self.read_slots = ReadSlots()
        self.watcher = JobWatcher(self.database)

    async def close(self) -> None:
        await self.policies.close()
        self.database.close()
