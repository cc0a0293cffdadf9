"""Prometheus metrics: this process's requests, and the whole service's jobs and policies."""

from collections.abc import Iterator
from functools import cache
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.config.settings import Settings
from app.store import jobs, space, statistics
from app.store.database import OUTAGES, Database

_METHODS = frozenset({"GET", "HEAD", "POST", "DELETE"})
_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)


class Metrics(Collector):
    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings, self._database = settings, database
        self._registry = CollectorRegistry()
        requests = Counter(
            "outlay_requests", "Requests.", ["method", "route", "status"], registry=self._registry
        )
        seconds = Histogram(
            "outlay_request_seconds", "Time to answer.", ["route"], registry=self._registry, buckets=_BUCKETS
        )
        self._requests, self._seconds = cache(requests.labels), cache(seconds.labels)
        self._registry.register(self)

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests(method if method in _METHODS else "other", route, status).inc()
        self._seconds(route).observe(seconds)

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        try:
            with self._database.read() as connection:
                found = statistics.read(connection, self._settings.lease_seconds)
                stored = space.measure(connection)
        except OUTAGES:
            found = None
        yield GaugeMetricFamily("outlay_database_up", "1 if the database answers.", found is not None)
        if found is None:
            return
        yield GaugeMetricFamily("outlay_workers", "Workers seen lately.", found.workers)
        yield GaugeMetricFamily("outlay_queue_depth", "Jobs waiting.", found.jobs.get("queued", 0))
        counts = GaugeMetricFamily("outlay_jobs", "Stored jobs.", labels=["status"])
        webhooks = GaugeMetricFamily("outlay_webhooks", "Webhooks of the last 30 days.", labels=["status"])
        for status in get_args(jobs.Status):
            webhooks.add_metric([status], found.webhooks.get(status, 0))
            counts.add_metric([status], found.jobs.get(status, 0))
        ages = GaugeMetricFamily("outlay_oldest_job_age_seconds", "Since it was accepted.", labels=["status"])
        for status in jobs.OPEN:
            ages.add_metric([status], found.oldest_job_seconds.get(status, 0))
        live = GaugeMetricFamily(
            "outlay_live_policy_age_seconds", "Since it went live.", labels=["market", "engine"]
        )
        for labels, seconds in found.live_policy_seconds.items():
            live.add_metric(labels, seconds)
        yield from (counts, webhooks, ages, live)
        sizes = GaugeMetricFamily("outlay_storage_bytes", "The parts of the database.", labels=["part"])
        for part, size in stored.parts.items():
            sizes.add_metric([part], size)
        yield sizes
        yield GaugeMetricFamily(
            "outlay_storage_growth_bytes_per_day", "Over the last 30 days.", stored.daily_growth or 0
        )
